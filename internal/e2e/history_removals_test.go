//go:build unix

package e2e

import (
	"net/http"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// subject is a new user with all that a removal can end. Each is used for one removal.
type subject struct {
	user, owner string
	token       string

	plainToken, secret, writing *wayIn
	// These are set only for a guest.
	sharedToken, sharing *wayIn
}

// removalKind is one way to take access away.
type removalKind struct {
	name string
	// guest makes the subject the holder of a grant.
	guest bool
	ends  func(*subject) []*wayIn
	// request reports whether the node acknowledged the removal.
	request func(*api, *subject) bool
	// command, if set, returns the arguments of a command that does the same.
	command func(*subject) []string
}

var removalKinds = []removalKind{
	{
		name:    "deleted token",
		ends:    func(s *subject) []*wayIn { return []*wayIn{s.plainToken} },
		request: func(a *api, s *subject) bool { return a.del(s.user, s.token).is(ok) },
		command: func(s *subject) []string { return []string{"revoke", "--token", s.token} },
	},
	{
		name:    "revoked user",
		ends:    func(s *subject) []*wayIn { return []*wayIn{s.plainToken} },
		request: func(a *api, s *subject) bool { return a.tryUser(http.MethodPost, s.user+"/revoke", "") },
		command: func(s *subject) []string { return []string{"revoke", "--user", s.user} },
	},
	{
		name: "replaced secret",
		ends: func(s *subject) []*wayIn { return []*wayIn{s.plainToken, s.secret} },
		request: func(a *api, s *subject) bool {
			return a.tryUser(http.MethodPut, s.user, `{"secret_key":"s3cret-of-today"}`)
		},
		command: func(s *subject) []string { return []string{"users", "add", s.user} },
	},
	{
		name:    "lowered max_attitude",
		ends:    func(s *subject) []*wayIn { return []*wayIn{s.plainToken, s.writing} },
		request: func(a *api, s *subject) bool { return a.tryUser(http.MethodPut, s.user, `{"max_attitude":"read"}`) },
		command: func(s *subject) []string {
			return []string{"users", "add", s.user, "--keep-secret", "--max-attitude", "read"}
		},
	},
	{
		name:    "erased user",
		guest:   true,
		ends:    func(s *subject) []*wayIn { return []*wayIn{s.plainToken, s.secret, s.sharedToken} },
		request: func(a *api, s *subject) bool { return a.tryUser(http.MethodDelete, s.user, "") },
		command: func(s *subject) []string { return []string{"users", "remove", s.user} },
	},
	{
		name:    "blocked user",
		guest:   true,
		ends:    func(s *subject) []*wayIn { return []*wayIn{s.plainToken, s.secret, s.sharedToken, s.sharing} },
		request: func(a *api, s *subject) bool { return a.tryUser(http.MethodPut, s.user+"/block", "") },
		command: func(s *subject) []string { return []string{"users", "block", s.user} },
	},
	{
		name:    "removed grant",
		guest:   true,
		ends:    func(s *subject) []*wayIn { return []*wayIn{s.sharedToken, s.sharing} },
		request: func(a *api, s *subject) bool { return a.set(s.owner, "lock").is(ok) },
		command: func(s *subject) []string { return []string{"acl", "remove", s.owner, "lock", s.user} },
	},
	{
		name:    "narrowed grant",
		guest:   true,
		ends:    func(s *subject) []*wayIn { return []*wayIn{s.sharedToken, s.sharing} },
		request: func(a *api, s *subject) bool { return a.set(s.owner, "lock", grant(s.user, "read")).is(ok) },
	},
}

// revokedKey ends everybody's tokens and so hides other removals. The clients leave it to the operator.
var revokedKey = removalKind{
	name:    "revoked key",
	ends:    func(s *subject) []*wayIn { return []*wayIn{s.plainToken} },
	command: func(*subject) []string { return []string{"keys", "rotate", "--revoke-current"} },
}

// tryUser calls a route below /v1/users, and reports whether the node answered 200.
func (a *api) tryUser(method, path, body string) bool {
	r, _ := a.try(method, a.internal+"/v1/users/"+path, body, "Authorization", basic("ums", serviceSecret))
	return r.status == http.StatusOK
}

// newSubject returns nil if the node did not do all that was asked.
func (tr *trial) newSubject(a *api, guest bool) *subject {
	store := func(user string) bool { return a.tryUser(http.MethodPut, user, `{"secret_key":"`+Secret(user)+`"}`) }
	s := &subject{user: tr.newUsername()}
	if !store(s.user) {
		return nil
	}
	if s.token = a.add(s.user, "write").Body.Token; s.token == "" {
		return nil
	}
	s.plainToken = tokenAccess("token", s.token, "")
	s.secret = signInAccess("secret", func(a *api) answer { return a.add(s.user, "read") })
	s.writing = signInAccess("request to write", func(a *api) answer { return a.add(s.user, "write") })
	if !guest {
		return s
	}
	if s.owner = tr.newUsername(); !store(s.owner) || !a.set(s.owner, "lock", grant(s.user, "write")).is(ok) {
		return nil
	}
	askAsGuest := func(a *api) answer { return a.addShared(s.user, "write", s.owner, "lock") }
	shared := askAsGuest(a).Body.Token
	if shared == "" {
		return nil
	}
	s.sharedToken = tokenAccess("shared token", shared, "resource=lock&owner="+s.owner)
	s.sharing = signInAccess("guest's request", askAsGuest)
	return s
}

func tokenAccess(what, token, query string) *wayIn {
	return &wayIn{what: what, isToken: true, try: func(a *api) admission {
		r, _ := a.try(http.MethodGet, a.internal+"/v1/auth?"+query, "", "Authorization", "Bearer "+token)
		switch r.status {
		case http.StatusOK:
			return admitted
		case http.StatusUnauthorized:
			return turnedAway
		}
		return unanswered
	}}
}

func signInAccess(what string, ask func(*api) answer) *wayIn {
	return &wayIn{what: what, try: func(a *api) admission {
		switch got := ask(a); {
		case got.is(ok):
			return admitted
		case got.is(needLogin), got.is(denied), got.is(kicked):
			return turnedAway
		}
		return unanswered
	}}
}
