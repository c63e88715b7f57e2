// Package acl keeps the access lists through which owners share resources.
package acl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/protocol/phone"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

// The limits of lists.
const (
	MaxGrants   = 200
	MaxLists    = 1000
	maxResource = 128
)

// ErrTooManyLists refuses a new list for an owner who already has MaxLists.
var ErrTooManyLists = fault.New(fault.BadRequest,
	"resource: an owner can have at most %d lists; clear one first", MaxLists)

// Grant lets one user use a resource. Times are Unix milliseconds; zero is no limit.
type Grant struct {
	// ID goes into the grant's tokens. It is random, stays while the grant only widens,
	// and is revoked for good when the grant is narrowed or removed.
	ID       string           `json:"id"`
	Username string           `json:"username"`
	Attitude jwtutil.Attitude `json:"attitude"`
	Start    int64            `json:"start_time,omitempty"`
	Expire   int64            `json:"expire_time,omitempty"`
}

// Name identifies a list. Two owners' lists for one resource have nothing in common.
type Name struct {
	Owner    string `json:"owner"`
	Resource string `json:"resource"`
}

// List is who may use one of an owner's resources. One without grants is not stored,
// and has version zero.
type List struct {
	Name
	Version int64 `json:"version"`
	// OwnerMax is the owner's last known max_attitude. It is stored here because UMS gives it only when the
	// owner signs in, and not when a guest does.
	OwnerMax jwtutil.Attitude `json:"owner_max_attitude"`
	Grants   []Grant          `json:"grants"`
}

// Ref names a list that a user owns, or has a grant in.
type Ref struct {
	Name
	Owned bool
}

// Change replaces a list with Next, on condition that the stored list is still Old.
type Change struct{ Old, Next List }

// Store keeps lists. Its methods fail with an Unavailable fault.
type Store interface {
	// Lists returns a list for each name. One that is not stored has only its Name set.
	Lists(ctx context.Context, names ...Name) ([]List, error)
	// SwapLists durably makes all changes and adds the revocations, or fails with ledger.ErrRace or
	// ErrTooManyLists and changes nothing. At most one of the changes may create a list.
	SwapLists(ctx context.Context, changes []Change, revoking ledger.Revoking) error
}

// Index finds lists, a page at a time. An empty cursor asks for the first page, and is returned with the last.
type Index interface {
	// Refs returns up to limit of a user's lists, in a stable order.
	Refs(ctx context.Context, username, cursor string, limit int) ([]Ref, string, error)
	// WalkLists returns a page of all users' lists. A list may be returned twice.
	WalkLists(ctx context.Context, cursor string) ([]List, string, error)
}

// alsoPrintable has the characters that combine emoji (joiners, and the tags of a flag), and the ranges that
// Unicode reserves for emoji and Chinese characters, where some are newer than Go's tables.
var alsoPrintable = &unicode.RangeTable{
	R16: []unicode.Range16{{Lo: 0x200c, Hi: 0x200d, Stride: 1}},
	R32: []unicode.Range32{
		{Lo: 0x1f000, Hi: 0x1fffd, Stride: 1}, {Lo: 0x20000, Hi: 0x2fffd, Stride: 1},
		{Lo: 0x30000, Hi: 0x3fffd, Stride: 1}, {Lo: 0xe0020, Hi: 0xe007f, Stride: 1},
	},
}

// ValidateResource refuses a name that is not 1 to 128 printable characters.
func ValidateResource(resource string) error {
	unprintable := func(r rune) bool {
		return r == utf8.RuneError || (!unicode.IsGraphic(r) && !unicode.Is(alsoPrintable, r))
	}
	n := utf8.RuneCountInString(resource)
	if n == 0 || n > maxResource || strings.ContainsFunc(resource, unprintable) {
		return fault.New(fault.BadRequest,
			"resource must be 1 to %d printable characters, with no half of a surrogate pair", maxResource)
	}
	return nil
}

// ValidateGrants refuses a list that cannot be set, and names the entry at fault.
func ValidateGrants(grants []Grant) error {
	for i, g := range grants {
		if err := cmp.Or(refuseDate("start_time", g.Start), refuseDate("expire_time", g.Expire)); err != nil {
			return fault.New(fault.BadRequest, "acl[%d]: %v", i, err)
		}
	}
	return checkStorable(grants)
}

// refuseDate refuses a time that is really a date in digits, such as 202612311200, or that has one digit too
// many. Read as milliseconds, those lie before 2001, or from 2286 to 2983. Later times are allowed, since
// programs send them for "never".
func refuseDate(field string, ms int64) error {
	digits := strconv.FormatInt(ms, 10)
	long, longErr := time.Parse("200601021504", digits)
	_, shortErr := time.Parse("060102150405", digits)
	extraDigit := ms >= 1e13 && ms < 32e12
	isDate := (longErr == nil && long.Year() < 2200) || (shortErr == nil && digits < "5")
	if extraDigit || isDate {
		year := time.UnixMilli(ms).UTC().Year()
		return fmt.Errorf("%s %d would be in the year %d; times are Unix milliseconds, not dates", field, ms, year)
	}
	return nil
}

// checkStorable is ValidateGrants without refuseDate, which a list that is already stored need not pass.
func checkStorable(grants []Grant) error {
	if len(grants) > MaxGrants {
		return fault.New(fault.BadRequest, "acl[%d]: a list can have at most %d entries, and this one has %d",
			MaxGrants, MaxGrants, len(grants))
	}
	for i, g := range grants {
		err := g.check()
		if first := find(grants, g.Username); err == nil && first < i {
			err = fmt.Errorf("duplicate username %s, which acl[%d] has too", g.Username, first)
		}
		if err != nil {
			return fault.New(fault.BadRequest, "acl[%d]: %v", i, err)
		}
	}
	return nil
}

func (g Grant) check() error {
	if !phone.Valid(g.Username) {
		return errors.New("username must be " + phone.Rule)
	}
	if !g.Attitude.Allows(jwtutil.Read) {
		return errors.New("attitude must be read or write")
	}
	if err := cmp.Or(checkTime("start_time", g.Start), checkTime("expire_time", g.Expire)); err != nil {
		return err
	}
	if g.Expire != 0 && g.Expire <= g.Start {
		return errors.New("expire_time must be after start_time")
	}
	return nil
}

// checkTime accepts zero, and times between the years 1973 and 5138.
func checkTime(field string, ms int64) error {
	switch {
	case ms != 0 && ms < 1e11:
		return fmt.Errorf("%s %d looks like seconds; times are Unix milliseconds", field, ms)
	case ms >= 1e14:
		return fmt.Errorf("%s %d is too large; times are Unix milliseconds", field, ms)
	}
	return nil
}

// Validate refuses a list that AMS could not have written.
func (l List) Validate() error {
	if !phone.Valid(l.Owner) || l.Version <= 0 || !l.OwnerMax.Allows(jwtutil.Read) ||
		slices.ContainsFunc(l.Grants, func(g Grant) bool { return len(g.ID) != revocation.IDLength }) {
		return errors.New("an access list is incomplete")
	}
	return cmp.Or(ValidateResource(l.Resource), checkStorable(l.Grants))
}

func find(grants []Grant, username string) int {
	return slices.IndexFunc(grants, func(g Grant) bool { return g.Username == username })
}

// Grant returns the grant that a user holds in the list.
func (l List) Grant(username string) (Grant, bool) {
	if i := find(l.Grants, username); i >= 0 {
		return l.Grants[i], true
	}
	return Grant{}, false
}

// covers reports whether g allows all that old did.
func (g Grant) covers(old Grant) bool {
	return g.Attitude.Allows(old.Attitude) && g.Start <= old.Start &&
		(g.Expire == 0 || (old.Expire != 0 && g.Expire >= old.Expire))
}

// revocation returns the entry that revokes the grant's tokens. None of them is valid after last, or after the
// grant's own end, so the entry need not be kept longer.
func (g Grant) revocation(last time.Time) revocation.Entry {
	if end := time.UnixMilli(g.Expire); g.Expire != 0 && end.Before(last) {
		last = end
	}
	return revocation.Entry{Kind: revocation.Grant, ID: g.ID, Expires: revocation.KeepUntil(last)}
}
