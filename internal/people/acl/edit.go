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

// byAMS are the values of "by" for changes that AMS makes itself, which no owner or operator asked of this list.
var byAMS = []string{"max_attitude", "erase", "restore", "repair"}

// editor returns the new contents of a stored list, or errKeep to leave it as it is.
type editor func(old List) (List, error)

var errKeep = errors.New("no change")

// edit applies change to the named lists, stores them in one write, and returns the last one's version. The same
// write revokes the tokens of the grants that are narrowed or removed, so none of those tokens outlives the old
// list, even if it is being issued at that moment.
func (sl *StoredLists) edit(
	ctx context.Context, names []Name, by string, unless []revocation.Entry, change editor,
) (written Written, err error) {
	var changes []Change
	var revokedCounts []int
	err = ledger.Retry(ctx, func() error {
		stored, err := sl.store.Lists(ctx, names...)
		if err != nil {
			return err
		}
		revoking := ledger.Revoking{Unless: unless}
		changes, revokedCounts = nil, nil
		for _, old := range stored {
			next, err := change(old)
			if errors.Is(err, errKeep) {
				continue
			}
			if err != nil {
				return err
			}
			next, revoked := sl.prepare(old, next)
			changes, revokedCounts = append(changes, Change{old, next}), append(revokedCounts, len(revoked))
			revoking.Revoke = append(revoking.Revoke, revoked...)
			if len(next.Grants) == 0 {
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
		sl.audit(c, by, revokedCounts[i])
	}
	return written, nil
}

// clearing returns the entry that keeps a backup from restoring a list that is now empty. If an owner or
// operator emptied the list, the entry covers every copy made so far, even one that is newer than the store's.
// Otherwise it covers only the stored version and older ones.
func (sl *StoredLists) clearing(old List, by string) revocation.Entry {
	epoch := old.Version + 1
	if !slices.Contains(byAMS, by) {
		epoch = sl.ledger.NextEpoch(old.Version)
	}
	return sl.ledger.Clearing(old.Owner, old.Resource, epoch)
}

// prepare assigns next its version and its grants their IDs. It also returns entries that revoke the stored
// grants whose IDs are no longer in the list.
func (sl *StoredLists) prepare(stored, next List) (_ List, revoked []revocation.Entry) {
	old := sl.live(stored)
	lowered := !next.OwnerMax.Allows(old.OwnerMax)
	floor := max(old.Version, sl.ledger.ErasedAt(old.Owner), sl.ledger.ClearedAt(old.Owner, old.Resource))
	next.Grants = slices.Clone(next.Grants)
	for i := range next.Grants {
		g := &next.Grants[i]
		was, ok := old.Grant(g.Username)
		switch {
		case g.ID != "" && g.ID != was.ID:
			// A grant from a backup keeps its ID, since its tokens may still be valid.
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

// editAll edits the user's lists that wanted selects, with one write for each page. The lists that the user owns
// come first.
func (sl *StoredLists) editAll(ctx context.Context, username, by string, wanted func(Ref) bool, change editor) error {
	return sl.pages(ctx, username, wanted, func(names []Name) error {
		_, err := sl.edit(ctx, names, by, nil, change)
		return err
	})
}

// pages calls fn with the names of the user's lists that wanted selects, once for each page of the index.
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
