package acl

import (
	"context"
	"slices"

	"github.com/wonlycloud/ams/internal/protocol/fault"
)

// These errors contain no username, since they may be logged.
var (
	// ErrNoList is a list that is not stored.
	ErrNoList  = fault.New(fault.Conflict, "this owner has no list for that resource; its name must match exactly")
	errNoGrant = fault.New(fault.Conflict, "that guest has no grant in this list")
)

// Remove takes a guest off a list and revokes their grant's tokens, in one write. It returns the
// list as it was, with that grant alone, and fails with a Conflict fault if there was none.
func (sl *StoredLists) Remove(ctx context.Context, by string, name Name, guest string) (Stored, error) {
	was, err := sl.remove(ctx, by, name, func(g Grant) bool { return g.Username == guest })
	return was.only(guest), err
}

// Clear is Remove for every guest of a list.
func (sl *StoredLists) Clear(ctx context.Context, by string, name Name) (Stored, error) {
	return sl.remove(ctx, by, name, func(Grant) bool { return true })
}

func (sl *StoredLists) remove(
	ctx context.Context, by string, name Name, selected func(Grant) bool,
) (was Stored, err error) {
	_, err = sl.edit(ctx, []Name{name}, by, nil, func(old List) (List, error) {
		switch {
		case len(old.Grants) == 0:
			return old, ErrNoList
		case !slices.ContainsFunc(old.Grants, selected):
			return old, errNoGrant
		}
		// Void grants are removed too. With the list's new version, an erased guest's grant would be valid again.
		next := sl.live(old)
		was, next.Grants = sl.stored(old), slices.DeleteFunc(next.Grants, selected)
		return next, nil
	})
	return was, err
}
