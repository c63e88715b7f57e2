package access

import (
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/jwtutil"
)

// State says whether a grant opens the door, or else why not.
type State string

// The states. Where several apply, a grant has the first.
const (
	// Void is a grant that is revoked or erased, and still stored.
	Void State = "void"
	// Expired is a grant past its expire_time.
	Expired State = "expired"
	// NotStarted is a grant before its start_time.
	NotStarted State = "not_started"
	// GuestBlocked is a grant that counts once its guest is unblocked.
	GuestBlocked State = "guest_blocked"
	// OwnerNotStored is a grant that counts once its owner is stored.
	OwnerNotStored State = "owner_not_stored"
	// GuestNotStored is a grant that counts once its guest is stored.
	GuestNotStored State = "guest_not_stored"
	// Active is a grant for which the guest gets a token now.
	Active State = "active"
)

// Grant is a guest's entry in a list. Times are Unix milliseconds, as in the app protocol.
type Grant struct {
	Username string           `json:"username"`
	Attitude jwtutil.Attitude `json:"attitude"`
	Start    int64            `json:"start_time,string,omitempty"`
	Expire   int64            `json:"expire_time,string,omitempty"`
	State    State            `json:"state"`
	// Allows is the attitude within both users' max_attitude, and empty unless the grant is Active.
	Allows jwtutil.Attitude `json:"allows,omitempty"`
}

// List is some or all of a list's grants.
type List struct {
	acl.Name
	Grants []Grant `json:"acl"`
	// OwnerBlocked is for information: the guests' grants still work.
	OwnerBlocked bool `json:"owner_blocked,omitempty"`
}

// Lists are an owner's lists, in the order of their resources.
type Lists struct {
	Lists []List `json:"lists"`
}

// Removed has the grants that a removal took away, in the state that they had.
type Removed struct {
	Removed List `json:"removed"`
}

// User is what AMS knows of a number, without the secret's hash.
type User struct {
	Username string `json:"username"`
	// AsksUMS says that UMS decides who signs in, so the stored fields have no effect.
	AsksUMS      bool             `json:"asks_ums"`
	Stored       bool             `json:"stored"`
	MaxAttitude  jwtutil.Attitude `json:"max_attitude,omitempty"`
	YS7AccountID string           `json:"ys7_account_id,omitempty"`
	// Revoked is when all the user's tokens were last revoked, and Erased when the user was.
	// Both are forgotten after 31 days.
	Revoked int64 `json:"revoked_time,string,omitempty"`
	Erased  int64 `json:"erased_time,string,omitempty"`
	// Blocked is when the user was blocked, and zero unless they still are.
	Blocked int64  `json:"blocked_time,string,omitempty"`
	Owned   []List `json:"owned"`
	// Granted has lists with the user's own grant alone.
	Granted []List `json:"granted"`
}

// judge works out for each grant what TOKEN_ADD would answer. Its ceiling returns a user's max_attitude,
// or "" for a user who is not stored.
type judge struct {
	now     time.Time
	ceiling func(username string) jwtutil.Attitude
	blocked func(username string) bool
}

func (j judge) list(l acl.Stored) List {
	grants := make([]Grant, len(l.Grants))
	for i, g := range l.Grants {
		grants[i] = Grant{
			Username: g.Username,
			Attitude: g.Attitude,
			Start:    g.Start,
			Expire:   g.Expire,
			State:    j.state(l, g),
		}
		if grants[i].State == Active {
			grants[i].Allows = least(g.Attitude, l.OwnerMax, j.ceiling(l.Owner), j.ceiling(g.Username))
		}
	}
	return List{l.Name, grants, j.blocked(l.Owner)}
}

func (j judge) state(l acl.Stored, g acl.Grant) State {
	switch {
	case slices.Contains(l.Void, g.Username):
		return Void
	case g.Expire != 0 && g.Expire/1000 <= j.now.Unix(): // a token ends on a whole second
		return Expired
	case j.now.UnixMilli() < g.Start:
		return NotStarted
	case j.blocked(g.Username):
		return GuestBlocked
	case j.ceiling(l.Owner) == "":
		return OwnerNotStored
	case j.ceiling(g.Username) == "":
		return GuestNotStored
	}
	return Active
}

func least(attitudes ...jwtutil.Attitude) jwtutil.Attitude {
	if slices.Contains(attitudes, jwtutil.Read) {
		return jwtutil.Read
	}
	return jwtutil.Write
}
