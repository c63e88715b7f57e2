// Package access tells an operator who can open a door, and takes that access away.
package access

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/protocol/phone"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

// Desk serves an operator's queries and removals. Its methods fail with a fault, which is Unavailable where
// the node may have missed a removal.
type Desk struct {
	service *rules.Service
	asksUMS bool
	// throwaway is the user of "ams serve --dev", who signs in without being stored.
	throwaway string
}

// Of returns the desk of a service. A service that a command has opened has no policy, so asksUMS then
// says whether the settings have ums.url.
func Of(s *rules.Service, asksUMS bool) Desk {
	p := s.Policy()
	if p == nil {
		return Desk{service: s, asksUMS: asksUMS}
	}
	dev, _ := p.Source.(users.Throwaway)
	return Desk{s, p.AsksUMS, dev.Username}
}

// User describes a number, which need not be stored.
func (d Desk) User(ctx context.Context, username string) (User, error) {
	s := d.service
	if err := cmp.Or(checkPhone("username", username), s.Ledger.Fresh()); err != nil {
		return User{}, err
	}
	profiles, err := s.Users.Profiles(ctx, []string{username})
	if err != nil {
		return User{}, err
	}
	owned, err := s.Lists.Owned(ctx, username)
	if err != nil {
		return User{}, err
	}
	held, err := s.Lists.Held(ctx, username)
	if err != nil {
		return User{}, err
	}
	lists, err := d.describe(ctx, slices.Concat(owned, held)...)
	if err != nil {
		return User{}, err
	}
	profile, stored := profiles[username]
	return User{
		Username:     username,
		AsksUMS:      d.asksUMS,
		Stored:       stored,
		MaxAttitude:  profile.MaxAttitude,
		YS7AccountID: profile.YS7AccountID,
		// An epoch is the time of its entry in microseconds, by the clock that the nodes share.
		Revoked: s.Ledger.List.Epoch(revocation.User, username) / 1000,
		Erased:  s.Ledger.ErasedAt(username) / 1000,
		Blocked: s.Ledger.BlockedAt(username) / 1000,
		Owned:   lists[:len(owned)],
		Granted: lists[len(owned):],
	}, nil
}

// Query names an owner's list, or with no resource all of them.
type Query struct {
	Owner    string
	Resource *string
}

// Lists answers a query. A resource without a list is an error, or a mistyped name would
// read as a door that nobody can open.
func (d Desk) Lists(ctx context.Context, q Query) (Lists, error) {
	if err := cmp.Or(checkPhone("owner", q.Owner), d.service.Ledger.Fresh()); err != nil {
		return Lists{}, err
	}
	stored, err := d.read(ctx, q)
	if err != nil {
		return Lists{}, err
	}
	lists, err := d.describe(ctx, stored...)
	return Lists{lists}, err
}

func (d Desk) read(ctx context.Context, q Query) ([]acl.Stored, error) {
	if q.Resource == nil {
		return d.service.Lists.Owned(ctx, q.Owner)
	}
	if err := acl.ValidateResource(*q.Resource); err != nil {
		return nil, err
	}
	list, err := d.service.Lists.Inspect(ctx, acl.Name{Owner: q.Owner, Resource: *q.Resource})
	return []acl.Stored{list}, err
}

// Removal names one guest of a list, or all. An empty Guest is an error, and never means all.
type Removal struct {
	acl.Name
	Guest string
	All   bool
}

// Remove takes grants away and revokes their tokens. It fails with a Conflict fault if there are none.
func (d Desk) Remove(ctx context.Context, by string, r Removal) (Removed, error) {
	err := cmp.Or(checkPhone("owner", r.Owner), acl.ValidateResource(r.Resource))
	if err == nil && !r.All {
		err = checkPhone("guest", r.Guest)
	}
	if err = cmp.Or(err, d.service.Ledger.Fresh()); err != nil {
		return Removed{}, err
	}
	var was acl.Stored
	if r.All {
		was, err = d.service.Lists.Clear(ctx, by, r.Name)
	} else {
		was, err = d.service.Lists.Remove(ctx, by, r.Name, r.Guest)
	}
	if err != nil {
		return Removed{}, fault.Wrap(fault.KindOf(err), refusal(err), fault.Of(err).Cause)
	}
	lists, err := d.describe(ctx, was)
	if err != nil {
		const message = "the removal is made, but the store failed before it could be described"
		return Removed{}, fault.Wrap(fault.Unavailable, message, err)
	}
	return Removed{lists[0]}, nil
}

// refusal returns the message for a failed removal. Only after a conflict is it certain that nothing was written.
func refusal(err error) string {
	f := fault.Of(err)
	if f.Kind == fault.Conflict {
		return "nothing was removed: " + f.Message
	}
	return f.Message
}

func (d Desk) describe(ctx context.Context, stored ...acl.Stored) ([]List, error) {
	named := map[string]bool{}
	for _, l := range stored {
		named[l.Owner] = true
		for _, g := range l.Grants {
			named[g.Username] = true
		}
	}
	var profiles map[string]users.Profile
	if !d.asksUMS {
		var err error
		if profiles, err = d.service.Users.Profiles(ctx, slices.Collect(maps.Keys(named))); err != nil {
			return nil, err
		}
	}
	j := judge{d.service.Now(), func(username string) jwtutil.Attitude {
		if d.asksUMS || username == d.throwaway {
			return jwtutil.Write // UMS tells a user's max_attitude only when they sign in
		}
		return profiles[username].MaxAttitude
	}, func(username string) bool { return d.service.Ledger.BlockedAt(username) != 0 }}
	lists := make([]List, len(stored))
	for i, l := range stored {
		lists[i] = j.list(l)
	}
	return lists, nil
}

func checkPhone(field, number string) error {
	if !phone.Valid(number) {
		return fault.New(fault.BadUsername, "%s must be %s", field, phone.Rule)
	}
	return nil
}
