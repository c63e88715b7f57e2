package keyvault

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/settings/config"
	"github.com/wonlycloud/ams/internal/settings/keyfile"
	"github.com/wonlycloud/ams/jwtutil"
)

// memory is a state that the test can put back in time.
type memory struct {
	state ledger.State
	clock Clock
}

func newMemory() *memory {
	m := &memory{}
	m.state.Stores = []string{"store"}
	return m
}

func (m *memory) Keys(context.Context) (ledger.State, time.Time, error) {
	return m.state, m.clock.Now(), nil
}

func (m *memory) SwapKeys(_ context.Context, version int64, next ledger.SealedKeys) error {
	if version != m.state.Version {
		return ledger.ErrRace
	}
	m.state.Version, m.state.Keys = version+1, []ledger.SealedKeys{next}
	return nil
}

type node struct {
	*Vault
	Settings
}

func newNode(t *testing.T, store Store, secret string) *node {
	c := &config.Config{
		DataDir: t.TempDir(), Token: config.Token{TTL: time.Minute},
		KeyRotation: config.KeyRotation{Every: 100 * time.Second, Lead: 10 * time.Second, Algorithm: "EdDSA", SealSecret: secret},
	}
	v, err := Open(store, c.DataDir)
	Must(t, err)
	return &node{v, Settings{Config: c}}
}

// Whatever the nodes, the operator and the store do, a token passes until it expires, unless its key
// was revoked, and then never again.
func TestTokensLiveExactlyAsLongAsTheyShould(t *testing.T) {
	Property(t, func(rt *rapid.T) {
		store := newMemory()
		nodes := []*node{newNode(t, store, "a"), newNode(t, store, "a")}
		type token struct {
			kid     string
			expires time.Time
		}
		var tokens []token
		revoked, snapshots := map[string]bool{}, []ledger.State{store.state}
		anyNode := rapid.SampledFrom(nodes)
		tend := func() {
			for _, n := range slices.Concat(nodes, nodes) {
				Must(t, n.Tend(t.Context(), n.Settings))
			}
		}
		rt.Repeat(map[string]func(*rapid.T){
			"wait": func(rt *rapid.T) {
				store.clock.Advance(rapid.SampledFrom([]time.Duration{time.Second, 9 * time.Second, 45 * time.Second, time.Hour}).Draw(rt, "time"))
			},
			"ttl": func(rt *rapid.T) {
				anyNode.Draw(rt, "node").Token.TTL = rapid.SampledFrom([]time.Duration{time.Second, time.Minute, time.Hour}).Draw(rt, "ttl")
			},
			"rotate": func(rt *rapid.T) {
				n, leak := anyNode.Draw(rt, "node"), rapid.Bool().Draw(rt, "leak")
				done, err := n.Rotate(t.Context(), n.Settings, keyfile.Rotation{Lead: rapid.SampledFrom([]time.Duration{0, time.Minute}).Draw(rt, "lead"), RevokeCurrent: leak})
				Must(t, err)
				for _, key := range done.Dropped {
					revoked[key.ID()] = leak
				}
			},
			"snapshot": func(*rapid.T) { snapshots = append(snapshots, store.state) },
			"rollback": func(rt *rapid.T) { store.state = rapid.SampledFrom(snapshots).Draw(rt, "snapshot") },
			"restart": func(rt *rapid.T) {
				n := anyNode.Draw(rt, "node")
				var err error
				n.Vault, err = Open(store, n.DataDir)
				Must(t, err)
			},
			"": func(rt *rapid.T) {
				tend()
				now := store.clock.Now()
				for _, n := range nodes {
					ring := n.Ring(n.Settings, now)
					signer, signs := ring.Signer(now)
					if tokens = append(tokens, token{signer.ID(), now.Add(n.Token.TTL)}); !signs || revoked[signer.ID()] {
						rt.Fatalf("the signer is %v", signer)
					}
					for _, k := range tokens {
						passes := slices.ContainsFunc(ring, func(key jwtutil.Key) bool { return key.ID() == k.kid && !key.Retired(now) })
						if now.Before(k.expires) && passes == revoked[k.kid] {
							rt.Fatalf("a token of %s passes: %t", k.kid, passes)
						}
					}
				}
			},
		})
		store.clock.Advance(2 * time.Hour)
		tend()
		store.clock.Advance(2 * time.Hour)
		tend()
		Equal(t, "keys that are not erased in the end", len(store.state.Keys[0].IDs), 2)
	})
}

func TestSecretChangesNodeByNode(t *testing.T) {
	store := newMemory()
	a, b := newNode(t, store, "old"), newNode(t, store, "old")
	settle := func() {
		t.Helper()
		var version int64
		for range 3 {
			version = store.state.Version
			Must(t, errors.Join(a.Tend(t.Context(), a.Settings), b.Tend(t.Context(), b.Settings)))
		}
		Equal(t, "the nodes have stopped writing", store.state.Version, version)
	}
	settle()
	first := store.state.Keys[0].IDs[0]
	for _, previous := range []string{"old", ""} {
		for _, n := range []*node{a, b} {
			n.KeyRotation.SealSecret, n.KeyRotation.PreviousSealSecret = "new", previous
			settle()
			_, err := b.Rotate(t.Context(), b.Settings, keyfile.Rotation{Lead: time.Minute})
			Must(t, err)
			settle()
		}
	}
	Equal(t, "the first key", store.state.Keys[0].IDs[0], first)
	late, version := newNode(t, store, "old"), store.state.Version
	Equal(t, "the old secret", late.Tend(t.Context(), late.Settings), ErrWrongSecret)
	Equal(t, "it wrote nothing", store.state.Version, version)
}

func TestWriterOfTheStoreCannotAddOrReadAKey(t *testing.T) {
	store, theirs := newMemory(), newMemory()
	n, intruder := newNode(t, store, "ours"), newNode(t, theirs, "theirs")
	Must(t, errors.Join(n.Tend(t.Context(), n.Settings), intruder.Tend(t.Context(), intruder.Settings)))
	stored, err := json.Marshal(store.state)
	Must(t, err)
	Equal(t, "a key is in the clear", strings.Contains(string(stored)+string(store.state.Keys[0].Seals[0]), "PRIVATE"), false)
	store.state.Keys = append(store.state.Keys, theirs.state.Keys...)
	Equal(t, "their keys beside ours", n.Tend(t.Context(), n.Settings), ErrWrongSecret)
	store.state.Keys = store.state.Keys[:1]
	store.state.Keys[0].Seals[0][40] ^= 1
	Equal(t, "a changed bit", n.Tend(t.Context(), n.Settings), ErrWrongSecret)
	Equal(t, "keys", len(n.Ring(n.Settings, store.clock.Now())), 1)
	store.state.Keys[0].Format++
	Fails(t, n.Tend(t.Context(), n.Settings), "upgrade AMS")
}
