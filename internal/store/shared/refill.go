package shared

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/revocation"
)

func (b *Backend) revoke(ctx context.Context, found Opened, entries ...revocation.Entry) error {
	return b.server.Write(ctx, b.writeOf(found.Origin, store.Batch{Revoking: ledger.Revoking{Revoke: entries}}))
}

// writeBack gives the server the entries that it lacks and has not pruned.
func (b *Backend) writeBack(ctx context.Context, found Opened, stored *revocation.List) error {
	var missing []revocation.Entry
	for part := range revocation.Parts {
		for _, e := range b.ledger.List.AppendPart(nil, part) {
			if e.Expires > found.State.Pruned && !stored.Covers(e) {
				missing = append(missing, e)
			}
		}
	}
	for chunk := range slices.Chunk(missing, ReadSize) {
		if err := b.revoke(ctx, found, chunk...); err != nil {
			return fmt.Errorf("writing back lost deletions: %w", err)
		}
		b.writtenBack.Add(uint64(len(chunk)))
	}
	if len(missing) > 0 {
		b.log.Error(b.options.Name+" lost writes that it had acknowledged; the deletions are written back, but users and lists may be missing",
			slog.Int("entries", len(missing)))
	}
	return nil
}

// mendLoss follows the write-back to a server that has gone back in time, and returns its new state.
func (b *Backend) mendLoss(ctx context.Context, found Opened) (state ledger.State, err error) {
	if err := b.checkLists(ctx, found); err != nil {
		return state, err
	}
	mine, emptied := b.ledger.State(), found.Origin != b.seen.origin
	vouches := !emptied && b.seen.blind <= b.options.MaxStaleness
	if emptied {
		if vouches, err = b.knowsAll(ctx); err != nil {
			return state, err
		}
	}
	err = ledger.Retry(ctx, func() error {
		values, err := b.server.Get(ctx, found.Origin, store.Meta, []string{store.StateKey})
		if err != nil {
			return err
		}
		if state, err = store.DecodeState(values[0]); err != nil {
			return err
		}
		if vouches {
			state = state.Inherit(mine)
		}
		state.AuditKeys = state.AuditKeys.Merge(mine.AuditKeys) // they let nobody in, so they need no vouching
		if emptied && state.Users.Unproven() && mine.Users != ledger.UsersNone {
			state.Users = ledger.UsersLost
		}
		state.LostWrites = b.ledger.Shared().Unix()
		return b.server.Write(ctx, b.writeOf(found.Origin, store.ReplaceState(&state)))
	})
	switch {
	case err != nil || !emptied:
	case vouches:
		b.log.Error(b.options.Name + " came back empty; this node has refilled its deletions, so live tokens go on, but users and lists need a restore")
	default:
		b.log.Error(b.options.Name+" came back empty while this node was out of touch, so deletions may be lost; "+
			"tokens from before are refused unless another node refills it", slog.String("out_of_touch", (b.seen.blind+b.seen.down).Round(time.Millisecond).String()))
	}
	return state, err
}

// checkLists revokes all shared tokens if the server may have lost a change to a list. The tokens of a
// lost grant would otherwise live on, with no list through which their owner could end them. Guests
// whose grants survived just ask again.
func (b *Backend) checkLists(ctx context.Context, found Opened) error {
	if whole, err := b.hasAllLists(ctx); err != nil || (whole && found.Origin == b.seen.origin) {
		return err
	}
	b.log.Error(b.options.Name + " may have lost changes to access lists; all shared tokens so far are revoked")
	return b.revoke(ctx, found, b.ledger.NextEntry(revocation.Lists, revocation.AllLists, found.State.Epoch))
}
