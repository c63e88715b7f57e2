package acl

import (
	"context"
	"errors"
	"slices"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/util/randid"
	"github.com/wonlycloud/ams/revocation"
)

const byOwner = "owner"

// byAMS are the causes of a change that follow from something else, and are nobody's word on the list.
var byAMS = []string{"max_attitude", "erase", "restore", "repair"}

// editor returns what becomes of a stored list, or errKeep to leave it as it is.
type editor func(old List) (List, error)

var errKeep = errors.New("no change")

// edit stores what change makes of some lists, in one write, and returns the last one's version.
// The tokens of the grants that it narrows or removes are revoked in that write, so a token issued
// from an old list at any moment is dead once the new list holds.
func (sl *StoredLists) edit(ctx context.Context, names []Name, by string, unless []revocation.Entry, change editor) (written Written, err error) {
	var changes []Change
	var ended []int
	err = ledger.Retry(ctx, func() error {
		stored, err := sl.store.Lists(ctx, names...)
		if err != nil {
			return err
		}
		revoking := ledger.Revoking{Unless: unless}
		changes, ended = nil, nil
		for _, old := range stored {
			next, err := change(old)
			if errors.Is(err, errKeep) {
				continue
			}
			if err != nil {
				return err
			}
			next, revoked := sl.succeed(old, next)
			changes, ended = append(changes, Change{old, next}), append(ended, len(revoked))
			if revoking.Revoke = append(revoking.Revoke, revoked...); len(next.Grants) == 0 {
				revoking.Revoke = append(revoking.Revoke, sl.clearing(old, by))
			}
			written = Written{next.Version, len(revoking.Revoke)}
		}
		if len(changes) == 0 {
			return nil
		}
		return sl.store.SwapLists(ctx, changes, revoking)
	})
	if err != nil {
		return Written{}, err
	}
	for i, c := range changes {
		sl.audit(c, by, ended[i])
	}
	return written, nil
}

// clearing keeps older copies of a list that is left empty from being restored. An owner's or operator's
// word holds against every copy so far, also one that is newer than the store's.
func (sl *StoredLists) clearing(old List, by string) revocation.Entry {
	epoch := old.Version + 1
	if !slices.Contains(byAMS, by) {
		epoch = sl.ledger.NextEpoch(old.Version)
	}
	return sl.ledger.Clearing(old.Owner, old.Resource, epoch)
}

// succeed gives next its version and its grants their IDs, and revokes the IDs it drops.
func (sl *StoredLists) succeed(stored, next List) (_ List, revoked []revocation.Entry) {
	old := sl.live(stored)
	lowered := !next.OwnerMax.Allows(old.OwnerMax)
	floor := max(old.Version, sl.ledger.ErasedAt(old.Owner), sl.ledger.ClearedAt(old.Owner, old.Resource))
	next.Grants = slices.Clone(next.Grants)
	for i := range next.Grants {
		g := &next.Grants[i]
		was, ok := old.Grant(g.Username)
		switch {
		case g.ID != "" && g.ID != was.ID:
			// From a backup: its tokens may be alive.
		case ok && g.covers(was) && (!lowered || next.OwnerMax.Allows(was.Attitude)):
			g.ID = was.ID
		default:
			g.ID = randid.New()
		}
		floor = max(floor, sl.ledger.ErasedAt(g.Username))
	}
	last := sl.ledger.LastExpiry()
	for _, was := range stored.Grants {
		if g, _ := next.Grant(was.Username); g.ID != was.ID && !sl.ledger.List.Has(revocation.Grant, was.ID) {
			revoked = append(revoked, was.revocation(last))
		}
	}
	if len(next.Grants) == 0 {
		next.Version = 0
	} else if next.Version <= old.Version {
		next.Version = sl.ledger.NextEpoch(floor)
	}
	return next, revoked
}

// editAll edits those of a user's lists that are wanted, a page in each write. Their own come first.
func (sl *StoredLists) editAll(ctx context.Context, username, by string, wanted func(Ref) bool, change editor) error {
	return sl.pages(ctx, username, wanted, func(names []Name) error {
		_, err := sl.edit(ctx, names, by, nil, change)
		return err
	})
}

// pages hands fn the names of those of a user's lists that are wanted, a page of the index at a time.
func (sl *StoredLists) pages(ctx context.Context, username string, wanted func(Ref) bool, fn func([]Name) error) error {
	for cursor := ""; ; {
		refs, next, err := sl.index.Refs(ctx, username, cursor, pageSize)
		if err != nil {
			return err
		}
		var names []Name
		for _, ref := range refs {
			if wanted(ref) && !slices.Contains(names, ref.Name) {
				names = append(names, ref.Name)
			}
		}
		if err := fn(names); err != nil || next == "" {
			return err
		}
		cursor = next
	}
}
