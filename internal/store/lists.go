package store

import (
	"context"
	"encoding/base64"
	"errors"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/protocol/fault"
)

// A list's key is its owner and then its resource. A member of the index is a username, a role and a list's key.
// All usernames have the same length, so keys are unambiguous and nothing needs escaping.
const (
	usernameLength = 11
	roleOwner      = "O"
	roleGuest      = "g"
)

func listKey(name acl.Name) string { return name.Owner + name.Resource }

func members(l acl.List) map[string]bool {
	set := map[string]bool{}
	for _, g := range l.Grants {
		set[l.Owner+roleOwner+listKey(l.Name)] = true
		set[g.Username+roleGuest+listKey(l.Name)] = true
	}
	return set
}

func without(set, other map[string]bool) (rest []string) {
	for member := range set {
		if !other[member] {
			rest = append(rest, member)
		}
	}
	return rest
}

// Lists implements acl.Store.
func (s *Store) Lists(ctx context.Context, names ...acl.Name) ([]acl.List, error) {
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = listKey(name)
	}
	stored, err := get[acl.List](ctx, s, Lists, keys)
	if err != nil {
		return nil, err
	}
	lists := make([]acl.List, len(names))
	for i, l := range stored {
		lists[i].Name = names[i]
		if l != nil {
			lists[i] = *l
		}
	}
	return lists, nil
}

// SwapLists implements acl.Store.
func (s *Store) SwapLists(ctx context.Context, changes []acl.Change, revoking ledger.Revoking) (err error) {
	batch := Batch{Revoking: revoking}
	for _, c := range changes {
		before, after := members(c.Old), members(c.Next)
		batch.Link = append(batch.Link, without(after, before)...)
		batch.Unlink = append(batch.Unlink, without(before, after)...)
		swap := Swap{Table: Lists, Key: listKey(c.Old.Name), Was: versionPrefix(c.Old.Version)}
		if len(c.Next.Grants) > 0 {
			if swap.Value, err = encode(c.Next.Version, c.Next); err != nil {
				return err
			}
			if c.Old.Version == 0 {
				batch.Quota = Quota{Prefix: c.Old.Owner + roleOwner, Max: acl.MaxLists}
			}
		}
		batch.Swaps = append(batch.Swaps, swap)
	}
	if err = s.commit(ctx, batch); errors.Is(err, ErrQuota) {
		return acl.ErrTooManyLists
	}
	return err
}

// Refs implements acl.Index. The cursor comes from an app and is not trusted: whatever it holds, only members
// that start with the username are read.
func (s *Store) Refs(ctx context.Context, username, cursor string, limit int) ([]acl.Ref, string, error) {
	after, err := base64.RawURLEncoding.DecodeString(cursor)
	if _, ok := parseRef(string(after)); err != nil || (cursor != "" && !ok) {
		return nil, "", fault.New(fault.BadRequest, "cursor is not one that an earlier answer gave")
	}
	found, err := s.backend.Range(ctx, username, string(after), limit+1)
	if err != nil {
		return nil, "", s.failed(err)
	}
	cursor = ""
	if len(found) > limit {
		found = found[:limit]
		cursor = base64.RawURLEncoding.EncodeToString([]byte(found[limit-1][usernameLength:]))
	}
	refs := make([]acl.Ref, len(found))
	for i, member := range found {
		var ok bool
		if refs[i], ok = parseRef(member[usernameLength:]); !ok {
			return nil, "", s.failed(errors.New("the index of lists is damaged"))
		}
	}
	return refs, cursor, nil
}

func parseRef(text string) (acl.Ref, bool) {
	if len(text) <= 1+usernameLength {
		return acl.Ref{}, false
	}
	role, key := text[:1], text[1:]
	name := acl.Name{Owner: key[:usernameLength], Resource: key[usernameLength:]}
	return acl.Ref{Name: name, Owned: role == roleOwner}, role == roleOwner || role == roleGuest
}

// WalkLists implements acl.Index.
func (s *Store) WalkLists(ctx context.Context, cursor string) ([]acl.List, string, error) {
	return walk[acl.List](ctx, s, Lists, cursor)
}
