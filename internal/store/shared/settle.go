package shared

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/revocation"
)

// A store that is a copy, or was emptied, may lack removals. Its earlier tokens go on only if a node
// vouches that every removal is back, and otherwise a new lifetime begins. Whoever acknowledges a removal
// keeps it, so all are back once all nodes are, if no node has run that the others do not know of.

const (
	// peerPatience covers a peer's timeout on the old server, and its next attempt.
	peerPatience = 2*Timeout + time.Second
	// lastMoment is how late an answer may be for the node to count as following still.
	lastMoment = 250 * time.Millisecond
)

// inquiry is one node's attempt to settle a server.
type inquiry struct {
	*Backend
	found Opened
	// last is what has become of the last item that the node saw.
	last Fate
	// emptied says that the server has another origin than the node knows, and changed that it is
	// not the same by anything that the node knows.
	emptied, changed bool
	// awaited are the nodes that may have acknowledged a removal which the server lacks.
	awaited []string
	// inUse is the last Unix second at which the earlier store is known to have had nothing that is lost.
	inUse    int64
	deadline time.Time
}

// settle follows the write-back, and returns the server's state once it is known which tokens pass there.
func (b *Backend) settle(ctx context.Context, found Opened, last Fate) (ledger.State, error) {
	h := &b.seen
	known := h.Origin != ""
	q := inquiry{Backend: b, found: found, last: last, emptied: known && h.Origin != found.Origin}
	// A planned move, or another node's refill, has brought the tokens here with their lists or without.
	carried := q.emptied && !h.running && includes(found.State, h.Stores) && found.State.Settled > h.Settled
	h.lost = h.lost || (known && last == Lost && !carried)
	q.changed = h.lost || (known && h.Home != found.Home)
	if !q.changed && !q.unsettled(found.State) {
		return b.claimHome(ctx, found.Origin, found.State, found.Home), nil
	}
	if h.lost && known && !carried {
		if err := q.checkLists(ctx); err != nil {
			return found.State, err
		}
	}
	for q.deadline = time.Now().Add(peerPatience); ; Sleep(ctx, 20*time.Millisecond) {
		if state, err := q.attempt(ctx); !errors.Is(err, ledger.ErrRace) && !errors.Is(err, errWaiting) {
			return state, err
		}
	}
}

var errWaiting = errors.New("waiting for other nodes")

func includes(state ledger.State, stores []string) bool {
	return !slices.ContainsFunc(stores, func(id string) bool { return !slices.Contains(state.Stores, id) })
}

// unsettled reports whether the server may have gone back in time, and no node has dealt with that yet.
func (q *inquiry) unsettled(state ledger.State) bool {
	return q.found.IsCopy(state) || (q.changed && state.Settled <= q.seen.Settled)
}

// claimHome records where the data is, in a state that does not say. After a failure it is tried again later.
func (b *Backend) claimHome(ctx context.Context, origin string, state ledger.State, home string) ledger.State {
	if state.Home != "" {
		return state
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout/8)
	defer cancel()
	next := state
	next.Home = home
	if b.server().Write(ctx, b.writeOf(origin, store.ReplaceState(&next))) != nil {
		return state
	}
	return next
}

// sawTheEnd reports whether the node had the earlier store's every removal: it was following until that
// went down, or the server is a promoted replica for which every write had to wait.
func (q *inquiry) sawTheEnd() bool {
	h, limit := &q.seen, q.options.MaxStaleness
	if !h.running || h.blind > limit {
		return false
	}
	confirmed := q.replicated.Load() && q.found.Former == h.Home && !h.lost
	return confirmed || (h.blind <= q.block()+lastMoment && h.down <= limit)
}

// mayVouch reports whether the node can vouch together with the others. After a restart or a long absence,
// nodes that it never heard of have had time to write, so then it does only where nothing points to a loss.
func (q *inquiry) mayVouch(unsettled bool) bool {
	h := &q.seen
	if h.running && h.blind <= q.options.MaxStaleness {
		return true
	}
	return unsettled && q.last == Kept && !h.lost && !h.gaps
}

// attempt reads the state and the roster, and stores its decision if it is time for one.
func (q *inquiry) attempt(ctx context.Context) (state ledger.State, err error) {
	roster, err := q.server().Peers(ctx)
	if err != nil {
		return state, err
	}
	values, err := q.server().Get(ctx, q.found.Origin, store.Meta, []string{store.StateKey})
	if err != nil {
		return state, err
	}
	if state, err = store.DecodeState(values[0]); err != nil {
		return state, err
	}
	h, unsettled := &q.seen, q.unsettled(state)
	if !unsettled && !h.lost && (!h.running || includes(state, h.Stores)) {
		return state, nil
	}
	allBack := q.callRoll(roster)
	vouches := q.sawTheEnd() || (allBack && q.mayVouch(unsettled))
	// A node that cannot vouch waits too, since another may be about to.
	worthWaiting := q.mayVouch(unsettled) || (unsettled && len(h.Peers)+len(nodeIDs(roster, h.Node)) > 0)
	if !vouches && worthWaiting && time.Now().Before(q.deadline) {
		return state, errWaiting
	}
	state = q.decide(state, unsettled, vouches)
	if err := q.server().Write(ctx, q.writeOf(q.found.Origin, store.ReplaceState(&state))); err != nil {
		return state, err
	}
	q.report(state, unsettled, vouches)
	return state, nil
}

// callRoll reports whether all awaited nodes are back.
func (q *inquiry) callRoll(roster map[string]Peer) bool {
	h := &q.seen
	if q.awaited == nil {
		q.awaited, q.inUse = slices.Clone(h.Peers), max(h.At, h.Heard/1e6, q.found.State.Seen)
		for _, p := range h.roster {
			q.inUse = max(q.inUse, p.Renewed)
		}
	}
	if q.last == Kept { // the copy is newer than this node's knowledge, and may list more
		q.awaited = slices.Compact(slices.Sorted(slices.Values(append(q.awaited, nodeIDs(roster, h.Node)...))))
	}
	return !slices.ContainsFunc(q.awaited, func(id string) bool { return !isBack(roster, id, q.found) })
}

// decide returns the state with the earlier tokens vouched for, or ended unless another node has decided.
func (q *inquiry) decide(state ledger.State, unsettled, vouches bool) ledger.State {
	h, mine, now := &q.seen, q.ledger.State(), q.ledger.Shared().Unix()
	switch {
	case vouches && (h.lost || !unsettled):
		if unsettled { // the state is older than this node's, and may have lifetimes and keys that have ended since
			state.Stores, state.Since, state.Keys = nil, mine.Since, nil
		}
		state = state.Inherit(mine)
		state.Doubt = mine.Doubt
	case !vouches && unsettled:
		state = q.ledger.Renewed(state)
		state.Keys = nil // one of them may have been revoked since the copy was made
		if state.Doubt.Until = now; state.Doubt.From == 0 {
			state.Doubt.From = min(q.inUse, now)
		}
		// Followers may hold entries that are lost, and those must not cover the new tokens.
		state.Epoch = q.ledger.NextEpoch(state.Epoch)
	}
	if vouches || unsettled {
		state.Settled = q.ledger.NextEpoch(max(state.Settled, h.Settled))
	}
	state.Home, state.AuditKeys = q.found.Home, state.AuditKeys.Merge(h.AuditKeys)
	if h.lost && h.running {
		state.LostWrites = now
		if q.emptied && state.Users.Unproven() && mine.Users != ledger.UsersNone {
			state.Users = ledger.UsersLost
		}
	}
	return state
}

func (q *inquiry) report(state ledger.State, unsettled, vouches bool) {
	h, name := &q.seen, q.options.Name
	switch {
	case unsettled && !vouches:
		q.log.Error(name+" may have gone back in time, and no node can vouch for it, so all earlier tokens end; "+
			"secrets, users and grants that were removed in this time may be back",
			slog.Time("from", time.Unix(state.Doubt.From, 0)), slog.Time("until", time.Unix(state.Doubt.Until, 0)))
	case q.emptied && vouches:
		q.log.Error(name + " came back empty; this node has refilled its deletions, so live tokens go on, " +
			"but users and lists need a restore")
	case q.emptied && h.running:
		q.log.Error(name+" came back empty while this node was out of touch, so deletions may be lost; "+
			"tokens from before are refused unless another node refills it",
			slog.String("out_of_touch", (h.blind+h.down).Round(time.Millisecond).String()))
	case vouches:
		q.log.Info(name + " was restarted, promoted or restored, and has every removal; live tokens go on")
	}
}

// checkLists revokes all shared tokens if the server may have lost a change to a list. The tokens of a
// lost grant would otherwise live on, with no list through which their owner could end them. Guests
// whose grants survived just ask again.
func (q *inquiry) checkLists(ctx context.Context) error {
	if !q.emptied {
		if fate, err := q.server().Find(ctx, q.seen.Lists); err != nil || fate != Lost {
			return err
		}
	}
	q.log.Error(q.options.Name + " may have lost changes to access lists; all shared tokens so far are revoked")
	return q.revoke(ctx, q.found, q.ledger.NextEntry(revocation.Lists, revocation.AllLists, q.found.State.Epoch))
}
