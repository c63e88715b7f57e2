package acl

import (
	"context"
	"slices"
)

// Stored is a list as the store has it, with the grants that Get leaves out.
type Stored struct {
	List
	// Void names the guests whose grant is revoked, or is older than an erasure of the guest or the owner.
	Void []string
}

func (sl *StoredLists) stored(l List) Stored {
	s, live := Stored{List: l}, sl.live(l)
	if len(live.Grants) < len(l.Grants) {
		for _, g := range l.Grants {
			if _, ok := live.Grant(g.Username); !ok {
				s.Void = append(s.Void, g.Username)
			}
		}
	}
	return s
}

// only leaves out all grants but the guest's.
func (s Stored) only(guest string) Stored {
	g, ok := s.Grant(guest)
	s.Grants = nil
	if ok {
		s.Grants = []Grant{g}
	}
	return s
}

// Inspect returns a list, or fails with ErrNoList.
func (sl *StoredLists) Inspect(ctx context.Context, name Name) (Stored, error) {
	lists, err := sl.store.Lists(ctx, name)
	if err != nil {
		return Stored{}, err
	}
	if len(lists[0].Grants) == 0 {
		return Stored{}, ErrNoList
	}
	return sl.stored(lists[0]), nil
}

// Owned returns all of an owner's lists. They are read in pages, so the result is not a snapshot.
func (sl *StoredLists) Owned(ctx context.Context, owner string) (owned []Stored, err error) {
	err = sl.each(ctx, owner, true, func(s Stored) { owned = append(owned, s) })
	return owned, err
}

// Held returns all the lists in which a user has a grant, each with that grant alone.
func (sl *StoredLists) Held(ctx context.Context, guest string) (held []Stored, err error) {
	err = sl.each(ctx, guest, false, func(s Stored) {
		if s = s.only(guest); len(s.Grants) > 0 {
			held = append(held, s)
		}
	})
	return held, err
}

// each calls fn for each list that the user owns or, if owned is false, is a guest in.
func (sl *StoredLists) each(ctx context.Context, username string, owned bool, fn func(Stored)) error {
	return sl.pages(ctx, username, func(ref Ref) bool { return ref.Owned == owned }, func(names []Name) error {
		lists, err := sl.store.Lists(ctx, names...)
		if err != nil {
			return err
		}
		for _, l := range slices.DeleteFunc(lists, func(l List) bool { return len(l.Grants) == 0 }) {
			fn(sl.stored(l))
		}
		return nil
	})
}
