//go:build unix

package e2e

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

var (
	historySeed    = flag.Uint64("history.seed", 1, "the seed of TestHistory's faults, or 0 for a random one")
	historyFor     = flag.Duration("history.for", 90*time.Second, "how long TestHistory begins new rounds of faults")
	historyRelease = flag.String("history.release", "", "a commit that TestHistory runs in place of this tree")
)

// trial is one run of nodes, an agent and their clients on one store.
type trial struct {
	history
	t      *testing.T
	binary string
	ys7    *YS7StandIn
	store  trialStore
	// members are the nodes and then the agent.
	members []*member

	// random chooses the faults. No use of it depends on timing, so a seed repeats them.
	random     *rand.Rand
	prepared   []storeFault
	undrawn    []int
	roundBegan moment
	// ofRevokedKeys are tokens, one for each key. A random choice would seldom try so few.
	ofRevokedKeys []*wayIn

	users, removals atomic.Int64
	removedUsers    []string // under mu
}

// TestHistory applies random combinations of faults under load. Nobody may get in after a removal
// beyond what the model admits, and all must serve again once the faults end.
func TestHistory(t *testing.T) {
	t.Parallel()
	program, seed := binary, *historySeed
	if *historyRelease != "" {
		program = (&release{commit: *historyRelease}).binary(t)
	}
	if seed == 0 {
		seed = uint64(rand.Uint32()) + 1
	}
	for name, open := range map[string]func(*trial) trialStore{
		"postgres": (*trial).postgresStore, "redis": (*trial).redisStore, "embedded": (*trial).embeddedStore,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tr := &trial{t: t, binary: program, ys7: StartYS7(t, time.Now), random: rand.New(rand.NewPCG(seed, 0))}
			t.Cleanup(func() { tr.tellHowToRepeat(seed) })
			tr.store = open(tr)
			tr.run()
		})
	}
}

func (tr *trial) tellHowToRepeat(seed uint64) {
	if !tr.t.Failed() {
		return
	}
	flags := fmt.Sprintf("-history.seed %d -history.for %s", seed, *historyFor)
	if *historyRelease != "" {
		flags += " -history.release " + *historyRelease
	}
	tr.t.Logf("seed %d; to repeat these faults, though not their timing:\n"+
		"go test ./internal/e2e -v -timeout 0 -run %s %s", seed, tr.t.Name(), flags)
}

func (tr *trial) run() {
	tr.began = time.Now()
	if tr.store.embedded() {
		tr.startMembers(1)
	} else {
		tr.staleness = historyStaleness
		tr.startMembers(3)
	}
	tr.awaitService()
	tr.startClients()
	tr.awaitRemovals()
	// Even the slowest machine gets a few rounds.
	for round := 1; round <= 3 || tr.now() < *historyFor; round++ {
		tr.roundBegan = tr.now()
		tr.note(fmt.Sprint("round ", round))
		tr.prepareStoreFaults()
		tr.awaitRemovals()
		if tr.oneIn(6) {
			tr.revokeKey()
		}
		bystander := tr.awaitService()
		steps, sameStore := tr.planRound()
		for _, step := range steps {
			tr.note(step.text)
			step.do()
			time.Sleep(time.Duration(tr.random.IntN(700)) * time.Millisecond)
		}
		tr.settle()
		if !tr.lostThisRound() {
			tr.checkBystander(bystander, sameStore)
		}
		tr.check()
	}
	tr.await("the history proves something", tr.enoughEvidence)
	tr.check()
	tr.t.Log(tr.judge())
}

// await is Eventually with the trial's report, and with time for a recovery's own waits.
func (tr *trial) await(what string, try func() error) {
	tr.t.Helper()
	deadline := time.Now().Add(2 * Patience)
	for tries := 1; ; tries++ {
		err := try()
		if err == nil {
			return
		}
		// On a busy machine a few slow tries can use up all the time.
		if tries >= 20 && time.Now().After(deadline) {
			tr.abort(fmt.Sprintf("gave up waiting until %s: %v", what, err))
		}
		time.Sleep(200 * time.Millisecond)
	}
}

// awaitService waits until each node stores a user and issues a token that passes everywhere.
// It returns one of those users.
func (tr *trial) awaitService() (s *subject) {
	for _, issuer := range tr.nodeMembers() {
		tr.await("all serve", func() error {
			tr.tend()
			if s = tr.newSubject(&issuer.api, true); s == nil {
				return errors.New(issuer.name + " stores no user and list, or issues no token")
			}
			for _, m := range tr.members {
				if s.plainToken.try(&m.api) != admitted || s.sharedToken.try(&m.api) != admitted {
					return fmt.Errorf("%s does not accept the new tokens of %s", m.name, issuer.name)
				}
			}
			return nil
		})
	}
	return s
}

func (tr *trial) lostThisRound() bool {
	return len(tr.losses) > 0 && tr.losses[len(tr.losses)-1].to > tr.roundBegan
}

// checkBystander demands that faults which lost no write have cost a user from before them nothing.
func (tr *trial) checkBystander(s *subject, withTokens bool) {
	for _, m := range tr.members {
		for _, a := range []*wayIn{s.secret, s.sharing, s.plainToken, s.sharedToken} {
			if (a.isToken && !withTokens) || (!a.isToken && m.isAgent) {
				continue
			}
			tr.await(m.name+" accepts a "+a.what+" that nobody removed", func() error {
				if a.try(&m.api) != admitted {
					return errors.New("it does not")
				}
				return nil
			})
		}
	}
}

func (tr *trial) awaitRemovals() {
	enough := tr.removals.Load() + int64(4*len(tr.nodes))
	tr.await("removals are acknowledged", func() error {
		if tr.removals.Load() < enough {
			return errors.New("there are too few")
		}
		return nil
	})
}

// settle waits until all serve, and until each has answered attempts that the model no longer excuses.
func (tr *trial) settle() {
	tr.awaitService()
	tr.note("all serve")
	if tr.lostThisRound() {
		time.Sleep(max(0, tr.losses[len(tr.losses)-1].to+tr.staleness-tr.now()) + tr.staleness)
	}
	tr.tryEverywhere(tr.ofRevokedKeys[max(0, len(tr.ofRevokedKeys)-3):])
	for _, m := range tr.members {
		enough := m.answered.Load() + 5
		tr.await(m.name+" answers", func() error {
			if tr.tend(); m.answered.Load() < enough {
				return errors.New("there are too few answers")
			}
			return nil
		})
	}
}

// revokeKey runs while all is well, when the signer of a new token is sure to be the current key.
func (tr *trial) revokeKey() {
	m := tr.members[tr.random.IntN(len(tr.nodes))]
	tr.note("the operator revokes the signing key")
	if s := tr.newSubject(&m.api, false); s != nil {
		tr.remove(m, revokedKey, s, true)
		tr.ofRevokedKeys = append(tr.ofRevokedKeys, s.plainToken)
	}
	tr.awaitService()
	tr.awaitRemovals()
}

// enoughEvidence keeps the test from passing for lack of traffic. Every access in the history was
// let in just before its removal, so these refusals are not of something that never worked.
func (tr *trial) enoughEvidence() error {
	j := tr.judge()
	for _, kind := range removalKinds {
		if j.byKind[kind.name] < 5 {
			return fmt.Errorf("too few refusals after a %s: %v", kind.name, j)
		}
	}
	for _, m := range tr.members {
		if j.byMember[m.name] < 50 {
			return fmt.Errorf("too few refusals by %s: %v", m.name, j)
		}
	}
	return nil
}
