package acl

import (
	"context"
	"log/slog"

	"github.com/wonlycloud/ams/internal/logging"
)

// Walk pages through all lists as Index.WalkLists does.
func (b *Book) Walk(ctx context.Context, cursor string) ([]List, string, error) {
	return b.index.WalkLists(ctx, cursor)
}

// Restore stores a list from a backup, without the grants that were revoked since. It
// reports whether later changes kept any of it out.
func (b *Book) Restore(ctx context.Context, saved List) (outdated bool, err error) {
	_, err = b.edit(ctx, saved.Name, "restore", nil, func(old List) (List, error) {
		next := b.live(saved)
		outdated = old.Version > saved.Version || len(next.Grants) < len(saved.Grants)
		if old.Version >= saved.Version || (old.Version == 0 && len(next.Grants) == 0) {
			return old, errKeep
		}
		return next, nil
	})
	return outdated, err
}

// Repair removes the revoked grants that a store has after going back in time, before
// the entries that revoke them expire. It returns how many lists had any.
func (b *Book) Repair(ctx context.Context) (repaired int, err error) {
	for cursor := ""; ; {
		lists, next, err := b.index.WalkLists(ctx, cursor)
		if err != nil {
			return repaired, err
		}
		for _, l := range lists {
			if len(b.live(l).Grants) == len(l.Grants) {
				continue
			}
			rolledBack := false
			_, err := b.edit(ctx, l.Name, "repair", nil, func(stored List) (List, error) {
				live := b.live(stored)
				if rolledBack = len(live.Grants) < len(stored.Grants); !rolledBack {
					return stored, errKeep
				}
				return live, nil
			})
			if err != nil {
				return repaired, err
			}
			if rolledBack {
				repaired++
				b.log.Error("the store lost a change to this list; its revoked grants are removed, so the owner should set it again",
					logging.Owner(l.Owner), slog.String("resource", l.Resource))
			}
		}
		if cursor = next; cursor == "" {
			return repaired, nil
		}
	}
}
