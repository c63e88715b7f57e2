package acl

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

// AnyVersion makes Set replace whatever list there is.
const AnyVersion = -1

const pageSize = 100

// StoredLists reads and changes the access lists in a store.
type StoredLists struct {
	store  Store
	index  Index
	ledger *ledger.Ledger
	log    *logging.Log
	now    func() time.Time
}

// NewStoredLists returns the lists of a store that reports to the ledger.
func NewStoredLists(store Store, index Index, l *ledger.Ledger, log *logging.Log, now func() time.Time) *StoredLists {
	return &StoredLists{store, index, l, log, now}
}

// live returns the list without the grants that are revoked, or older than an erasure of their guest or owner. A
// list has such grants only if the store has gone back in time, or if it is being changed at this moment.
func (sl *StoredLists) live(l List) List {
	ownerErased := sl.ledger.ErasedAt(l.Owner) > l.Version
	l.Grants = slices.DeleteFunc(slices.Clone(l.Grants), func(g Grant) bool {
		return ownerErased || sl.ledger.List.Has(revocation.Grant, g.ID) || sl.ledger.ErasedAt(g.Username) > l.Version
	})
	return l
}

// Get returns a list, which is empty if there is none.
func (sl *StoredLists) Get(ctx context.Context, name Name) (List, error) {
	lists, err := sl.store.Lists(ctx, name)
	if err != nil {
		return List{}, err
	}
	return sl.live(lists[0]), nil
}

// Page is some of the lists that concern a user.
type Page struct {
	Owned []List
	// Granted has the lists in which the user has an unexpired grant, each with that grant alone.
	Granted []List
	// Cursor is empty on the last page.
	Cursor string
}

// Overview returns the page after the cursor.
func (sl *StoredLists) Overview(ctx context.Context, username, cursor string) (Page, error) {
	refs, cursor, err := sl.index.Refs(ctx, username, cursor, pageSize)
	if err != nil {
		return Page{}, err
	}
	names := make([]Name, len(refs))
	for i, ref := range refs {
		names[i] = ref.Name
	}
	lists, err := sl.store.Lists(ctx, names...)
	if err != nil {
		return Page{}, err
	}
	page, now := Page{Cursor: cursor}, sl.now().UnixMilli()
	for i, l := range lists {
		l = sl.live(l)
		if refs[i].Owned && len(l.Grants) > 0 {
			page.Owned = append(page.Owned, l)
		} else if g, ok := l.Grant(username); ok && (g.Expire == 0 || now < g.Expire) {
			page.Granted = append(page.Granted, List{Name: l.Name, Grants: []Grant{g}})
		}
	}
	return page, nil
}

// Conditions are what a Set depends on.
type Conditions struct {
	// Version is the version that the stored list must have, or AnyVersion.
	Version int64
	// OwnerEpoch is the epoch at which the owner signed in. The write fails if the owner was revoked or erased
	// since, so that an erased owner cannot leave a list behind.
	OwnerEpoch int64
	// NoNewGrants allows only keeping, widening and removing the grants of an existing list.
	NoNewGrants bool
}

// Written is a list's new version, and how many entries the write added to the revocations.
type Written struct {
	Version int64
	Revoked int
}

// Set replaces the grants of a list. by names who asked, and is empty for the owner. If next has no OwnerMax, an
// existing list keeps its own, and a new list gets Write.
func (sl *StoredLists) Set(ctx context.Context, by string, next List, c Conditions) (Written, error) {
	ownerRevoked := []revocation.Entry{{Kind: revocation.User, ID: next.Owner, Epoch: c.OwnerEpoch + 1}}
	return sl.edit(ctx, []Name{next.Name}, cmp.Or(by, byOwner), ownerRevoked, func(old List) (List, error) {
		live := sl.live(old)
		isNew := func(g Grant) bool {
			was, ok := live.Grant(g.Username)
			return !ok || !g.covers(was)
		}
		switch {
		case sl.ledger.List.Epoch(revocation.User, next.Owner) > c.OwnerEpoch:
			return old, fault.New(fault.Conflict, "the owner's tokens were revoked during the request; try again")
		case c.Version != AnyVersion && c.Version != old.Version:
			return old, fault.New(fault.Conflict, "the list has changed since version %d; read it again", c.Version)
		case c.NoNewGrants && (old.Version == 0 || slices.ContainsFunc(next.Grants, isNew)):
			return old, fault.Because("ended_grants_limit", fault.New(fault.TooMany,
				"this user has ended too many grants today; for now, grants can be removed, and not added or narrowed"))
		}
		set := next
		set.OwnerMax = cmp.Or(next.OwnerMax, old.OwnerMax, jwtutil.Write)
		return set, nil
	})
}

// Cap implements users.Lists. Grants stay as the owner set them, and count in full
// again once the owner's max_attitude is raised.
func (sl *StoredLists) Cap(ctx context.Context, owner string, attitude jwtutil.Attitude) error {
	return sl.editAll(ctx, owner, "max_attitude", func(ref Ref) bool { return ref.Owned }, func(l List) (List, error) {
		if l.Version == 0 || l.OwnerMax == attitude {
			return l, errKeep
		}
		l.OwnerMax = attitude
		return sl.live(l), nil
	})
}

// Erase implements users.Lists.
func (sl *StoredLists) Erase(ctx context.Context, username string) error {
	return sl.editAll(ctx, username, "erase", func(Ref) bool { return true }, func(l List) (List, error) {
		if l.Version == 0 {
			return l, errKeep
		}
		l = sl.live(l)
		l.Grants = slices.DeleteFunc(l.Grants, func(g Grant) bool {
			return l.Owner == username || g.Username == username
		})
		return l, nil
	})
}
