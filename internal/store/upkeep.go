package store

import (
	"context"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/ledger/sweep"
	"github.com/wonlycloud/ams/revocation"
)

// Prune drops the entries that have expired by limit and by every clock, from memory and from the
// back end. The state says so first, so that no reader takes a missing entry for a live token.
func (s *Store) Prune(ctx context.Context, limit time.Time) error {
	until := min(limit.Unix(), s.ledger.Earliest().Unix())
	return sweep.List(ctx, &s.ledger.List, time.Unix(until, 0), func(expired []revocation.Entry) error {
		if len(expired) == 0 {
			return nil
		}
		var forgotten int64
		for _, e := range expired {
			if e.Kind == revocation.Record {
				forgotten = max(forgotten, e.Expires)
			}
		}
		err := s.UpdateState(ctx, func(state *ledger.State) bool {
			due := state.Pruned < until || state.Forgotten < forgotten
			state.Pruned, state.Forgotten = max(state.Pruned, until), max(state.Forgotten, forgotten)
			return due
		})
		if err == nil {
			err = s.backend.Prune(ctx, expired, until)
		}
		if err != nil {
			s.ledger.List.Add(expired...) // for the next sweep
		}
		return err
	})
}

// KeepTime records that time has passed, and copes with its going back. Where entries were pruned
// by a time that no clock shows any more, they may have covered live tokens: it then begins a new
// lifetime, and reports so. It also gives a state without an audit key one.
func (s *Store) KeepTime(ctx context.Context) (renewed bool, err error) {
	err = s.UpdateState(ctx, func(state *ledger.State) bool {
		if renewed = s.ledger.Latest().Add(revocation.MaxLeeway).Unix() < state.Pruned; renewed {
			*state = s.ledger.Renewed(*state)
		}
		reached := s.ledger.Reached()
		due := reached.Sub(time.Unix(state.Seen, 0)) > ledger.SeenEvery
		state.Seen = max(state.Seen, reached.Unix())
		if len(state.AuditKeys) == 0 {
			state.AuditKeys, due = s.ledger.AuditKeys(), true
		}
		return renewed || due
	})
	return renewed && err == nil, err
}
