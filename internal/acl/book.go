package acl

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/fault"
	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/randid"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

// AnyVersion makes Set replace whatever list there is.
const AnyVersion = -1

const pageSize = 100

// Book is all access lists.
type Book struct {
	store  Store
	index  Index
	ledger *ledger.Ledger
	log    *logging.Log
	now    func() time.Time
}

// NewBook returns the lists of a store that reports to the ledger.
func NewBook(store Store, index Index, l *ledger.Ledger, log *logging.Log, now func() time.Time) *Book {
	return &Book{store, index, l, log, now}
}

// live leaves out revoked grants. A list has any only if the store has gone back in time,
// or if it is being changed at this moment.
func (b *Book) live(l List) List {
	l.Grants = slices.DeleteFunc(slices.Clone(l.Grants), func(g Grant) bool { return b.ledger.List.Has(revocation.Grant, g.ID) })
	return l
}

// Get returns a list, which is empty if there is none.
func (b *Book) Get(ctx context.Context, name Name) (List, error) {
	lists, err := b.store.Lists(ctx, name)
	if err != nil {
		return List{}, err
	}
	return b.live(lists[0]), nil
}

// Page is some of the lists that concern a user.
type Page struct {
	Owned []List
	// Granted has lists of the user's own grant alone, where that has not expired.
	Granted []List
	// Cursor is empty on the last page.
	Cursor string
}

// Overview returns the page after the cursor.
func (b *Book) Overview(ctx context.Context, username, cursor string) (Page, error) {
	refs, cursor, err := b.index.Refs(ctx, username, cursor, pageSize)
	if err != nil {
		return Page{}, err
	}
	names := make([]Name, len(refs))
	for i, ref := range refs {
		names[i] = ref.Name
	}
	lists, err := b.store.Lists(ctx, names...)
	if err != nil {
		return Page{}, err
	}
	page, now := Page{Cursor: cursor}, b.now().UnixMilli()
	for i, l := range lists {
		l = b.live(l)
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
	// Version is the one that the list must be at, or AnyVersion.
	Version int64
	// OwnerEpoch is the one that the owner signed in at. If they were revoked or erased since,
	// the write fails, so that no list outlives its owner.
	OwnerEpoch int64
	// NoNewGrants allows only keeping, widening and removing grants.
	NoNewGrants bool
}

// Written is a list's new version, and how many grants the write revoked.
type Written struct {
	Version int64
	Revoked int
}

// Set replaces the grants of a list.
func (b *Book) Set(ctx context.Context, next List, c Conditions) (Written, error) {
	signedIn := revocation.Entry{Kind: revocation.User, ID: next.Owner, Epoch: c.OwnerEpoch + 1}
	return b.edit(ctx, next.Name, "owner", []revocation.Entry{signedIn}, func(old List) (List, error) {
		isNew := func(g Grant) bool {
			was, ok := old.Grant(g.Username)
			return !ok || !g.covers(was)
		}
		switch {
		case b.ledger.List.Epoch(revocation.User, next.Owner) > c.OwnerEpoch:
			return old, fault.New(fault.Conflict, "the owner's tokens were revoked during the request; try again")
		case c.Version != AnyVersion && c.Version != old.Version:
			return old, fault.New(fault.Conflict, "the list has changed since version %d; read it again", c.Version)
		case c.NoNewGrants && slices.ContainsFunc(next.Grants, isNew):
			return old, fault.New(fault.TooMany, "this user has ended too many grants today; for now, grants can be removed, and not added or narrowed")
		}
		return next, nil
	})
}

// errKeep is how an edit leaves a list as it is.
var errKeep = errors.New("no change")

// edit stores what change makes of a list. The tokens of the grants that it narrows or
// removes are revoked in the same write, so a token issued from the old list at any
// moment is dead once the new list holds.
func (b *Book) edit(ctx context.Context, name Name, by string, unless []revocation.Entry, change func(old List) (List, error)) (Written, error) {
	var next List
	var terms ledger.Terms
	err := ledger.Retry(ctx, func() error {
		stored, err := b.store.Lists(ctx, name)
		if err != nil {
			return err
		}
		if next, err = change(stored[0]); err != nil {
			return err
		}
		next, terms = b.succeed(stored[0], next)
		terms.Unless = unless
		return b.store.SwapList(ctx, stored[0], next, terms)
	})
	if errors.Is(err, errKeep) {
		return Written{}, nil
	}
	if err != nil {
		return Written{}, err
	}
	b.log.Audit("list_changed", logging.Owner(name.Owner), slog.String("resource", name.Resource), logging.By(by),
		slog.Int("grants", len(next.Grants)), slog.Int("grants_revoked", len(terms.Revoke)))
	return Written{next.Version, len(terms.Revoke)}, nil
}

// succeed gives next its version and its grants their IDs, and revokes the IDs it drops.
func (b *Book) succeed(old, next List) (List, ledger.Terms) {
	now := b.now()
	old = b.live(old)
	lowered := !next.OwnerMax.Allows(old.OwnerMax)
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
	}
	var terms ledger.Terms
	for _, was := range old.Grants {
		if g, _ := next.Grant(was.Username); g.ID != was.ID {
			terms.Revoke = append(terms.Revoke, was.revocation(now))
		}
	}
	if len(next.Grants) == 0 {
		next.Version = 0
	} else if next.Version <= old.Version {
		next.Version = ledger.NextEpoch(now, old.Version)
	}
	return next, terms
}

// eachRef calls fn for all of a user's lists.
func (b *Book) eachRef(ctx context.Context, username string, fn func(Ref) error) error {
	for cursor := ""; ; {
		refs, next, err := b.index.Refs(ctx, username, cursor, pageSize)
		if err != nil {
			return err
		}
		for _, ref := range refs {
			if err := fn(ref); err != nil {
				return err
			}
		}
		if cursor = next; cursor == "" {
			return nil
		}
	}
}

// Cap implements users.Lists. Grants stay as the owner set them, and count in full
// again once the owner's max_attitude is raised.
func (b *Book) Cap(ctx context.Context, owner string, attitude jwtutil.Attitude) error {
	return b.eachRef(ctx, owner, func(ref Ref) error {
		if !ref.Owned {
			return nil
		}
		_, err := b.edit(ctx, ref.Name, "max_attitude", nil, func(l List) (List, error) {
			if l.Version == 0 || l.OwnerMax == attitude {
				return l, errKeep
			}
			l.OwnerMax = attitude
			return b.live(l), nil
		})
		return err
	})
}

// Erase implements users.Lists.
func (b *Book) Erase(ctx context.Context, username string) error {
	return b.eachRef(ctx, username, func(ref Ref) error {
		_, err := b.edit(ctx, ref.Name, "erase", nil, func(l List) (List, error) {
			if l.Version == 0 {
				return l, errKeep
			}
			l = b.live(l)
			l.Grants = slices.DeleteFunc(l.Grants, func(g Grant) bool { return ref.Owned || g.Username == username })
			return l, nil
		})
		return err
	})
}
