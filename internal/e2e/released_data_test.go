//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// heldToken is a token with what it takes to check it.
type heldToken struct {
	what, user, token string
	need              string // the query for forward auth
}

func (n *node) holdPlain(what, user string) heldToken {
	n.t.Helper()
	return heldToken{what: what, user: user, token: n.add(user, "read").want(ok).Body.Token}
}

// holdShared asks for a token to a resource of alice's.
func (n *node) holdShared(what, guest, resource string) heldToken {
	n.t.Helper()
	return heldToken{what, guest, n.addShared(guest, "read", alice, resource).want(ok).Body.Token, "owner=" + alice + "&resource=" + resource}
}

// says requires forward auth to answer with a status for each token.
func (n *node) says(status int, tokens ...heldToken) {
	n.t.Helper()
	for _, h := range tokens {
		Equal(n.t, "forward auth for "+h.what, n.auth(h.token, h.need).status, status)
	}
}

// comesToSay is says for a change that was made elsewhere.
func (n *node) comesToSay(status int, tokens ...heldToken) {
	n.t.Helper()
	for _, h := range tokens {
		Eventually(n.t, "forward auth says "+http.StatusText(status)+" for "+h.what, func() bool { return n.auth(h.token, h.need).status == status })
	}
}

// legacyData is what a release was given to store, and what it then said of it.
type legacyData struct {
	live, revoked []heldToken
	erased        heldToken
	users         string
	lists         [4]string
}

const (
	legacyRevoked = "13700000001"
	legacyErased  = "13700000002"
)

// storeLegacyData gives a running node one of everything, with tokens under two keys.
func storeLegacyData(n *node) legacyData {
	n.t.Helper()
	n.addUsers()
	n.putUser(bob, `"ys7_account_id":"cameras"`)
	n.putUser(carol, `"max_attitude":"read"`)
	for _, user := range []string{legacyRevoked, legacyErased} {
		n.putUser(user, `"secret_key":"`+Secret(user)+`"`)
	}
	kept := grant(bob, "write", `"start_time":"1700000000000"`, `"expire_time":"4000000000000"`)
	n.set(alice, "lock", kept, grant(carol, "read"), grant(legacyErased, "read")).want(ok)
	n.set(alice, "门 1", grant(carol, "read")).want(ok)
	n.set(legacyErased, "gate", grant(bob, "read")).want(ok)

	d := legacyData{
		live:   []heldToken{n.holdPlain("a token of the first key", alice), n.holdShared("a shared token of the first key", bob, "lock")},
		erased: n.holdPlain("an erased user's token", legacyErased),
	}
	deleted := n.holdPlain("a deleted token", alice)
	d.revoked = []heldToken{deleted, n.holdPlain("a revoked user's token", legacyRevoked), n.holdShared("a removed grant's token", carol, "lock")}
	n.says(http.StatusOK, d.revoked...)
	n.says(http.StatusOK, d.erased)
	n.del(alice, deleted.token).want(ok)
	n.admin(http.MethodPost, "/v1/users/"+legacyRevoked+"/revoke", "")
	n.admin(http.MethodDelete, "/v1/users/"+legacyErased, "")
	n.set(alice, "lock", kept).want(ok)

	n.rotateTo("EdDSA")
	d.live = append(d.live, n.holdPlain("a token from after its user's revocation", legacyRevoked), n.holdShared("a shared token of the second key", bob, "lock"))
	d.users, d.lists = n.ams("users", "list"), legacyLists(n)
	Contains(n.t, d.users, bob+",write,cameras", carol+",read,")
	return d
}

func legacyLists(n *node) [4]string {
	n.t.Helper()
	return [4]string{
		n.send("ACL_QUERY", alice, `"resource":"lock"`).want(ok, bob, "1700000000000", "4000000000000").raw,
		n.send("ACL_QUERY", alice, `"resource":"门 1"`).want(ok, carol).raw,
		n.send("ACL_QUERY", alice, "").want(ok, "lock", "门 1").raw,
		n.send("ACL_QUERY", bob, "").want(ok, "lock").raw,
	}
}

// checkStored checks all but the live tokens.
func (d legacyData) checkStored(n *node) {
	n.t.Helper()
	Equal(n.t, "the users", n.ams("users", "list"), d.users)
	Equal(n.t, "the lists", legacyLists(n), d.lists)
	n.add(carol, "write").want(denied, "max_attitude")
	n.getEx(bob, "").want(ok, "ra.cameras.")
	n.add(legacyErased, "read").want(needLogin)
	n.addShared(carol, "read", alice, "lock").want(denied)
	n.addShared(bob, "read", legacyErased, "gate").want(denied)

	n.says(http.StatusUnauthorized, d.revoked...)
	n.says(http.StatusUnauthorized, d.erased)
	for _, h := range d.revoked {
		n.query(h.user, h.token).want(gone) // and not for want of its key
	}
	n.says(http.StatusOK, n.holdPlain("a revoked user's new token", legacyRevoked), n.holdShared("a new shared token", bob, "lock"))
	Contains(n.t, headerOf(n.token(alice)), "EdDSA")
}

func (d legacyData) checkAll(n *node) {
	n.t.Helper()
	d.checkStored(n)
	n.says(http.StatusOK, d.live...)
	for _, h := range d.live {
		n.query(h.user, h.token).want(ok)
	}
}

// storeKind starts an empty store. It returns the setting for it, and for a shared one a way to wipe it.
type storeKind struct {
	name  string
	start func(t *testing.T) (setting string, wipe func())
}

var storeKinds = []storeKind{
	{"embedded", func(*testing.T) (string, func()) { return "data_dir: data", nil }},
	{"redis", func(t *testing.T) (string, func()) {
		redis := StartRedis(t)
		return "redis.url: " + redis.URL(), func() { Must(t, redis.Client.FlushAll(t.Context()).Err()) }
	}},
	{"postgres", func(t *testing.T) (string, func()) {
		pg := StartPostgres(t)
		return "postgres.url: " + pg.URL(), func() { pg.Ask("DROP OWNED BY ams") }
	}},
}

// stores returns the kinds of store that the release has.
func (r *release) stores() []storeKind {
	if slices.Contains(r.has, hasPostgres) {
		return storeKinds
	}
	return storeKinds[:2]
}

func (r *release) sharedStores() []storeKind { return r.stores()[1:] }

// eachStoreKind runs a test for each kind in parallel, with the results of its start.
func eachStoreKind(t *testing.T, prefix string, kinds []storeKind, test func(*testing.T, string, func())) {
	for _, kind := range kinds {
		t.Run(prefix+kind.name, func(t *testing.T) {
			t.Parallel()
			store, wipe := kind.start(t)
			test(t, store, wipe)
		})
	}
}

func TestReleasedStoreOutlastsAnUpgradeAndADowngrade(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r *release) {
		eachStoreKind(t, "", r.stores(), func(t *testing.T, store string, _ func()) {
			n := newNodeOf(t, r.binary(t), store)
			n.start()
			d := storeLegacyData(n)
			published := func() string { return n.do(http.MethodGet, n.public+"/.well-known/jwks.json", "").body }
			keys := published()
			for _, step := range []struct{ name, program string }{{"upgrade", binary}, {"downgrade", r.binary(t)}, {"second upgrade", binary}} {
				t.Log("the", step.name)
				n.restartAs(step.program)
				d.checkAll(n)
				Equal(t, "the published keys", published(), keys)
				d.storeMore(n)
			}
		})
	})
}

// storeMore writes more of each kind, for the next binary to read.
func (d *legacyData) storeMore(n *node) {
	n.t.Helper()
	user, shed := fmt.Sprint("137000001", 10+len(d.revoked)), fmt.Sprint("shed-", len(d.revoked))
	n.set(alice, shed, grant(carol, "read")).want(ok)
	deleted := n.holdPlain("a token that the other binary deleted", alice)
	d.revoked = append(d.revoked, deleted, n.holdShared("a token whose grant the other binary removed", carol, shed))
	n.del(alice, deleted.token).want(ok)
	n.set(alice, shed, grant(bob, "read")).want(ok)

	n.putUser(user, `"secret_key":"`+Secret(user)+`","max_attitude":"read","ys7_account_id":"more"`)
	d.revoked = append(d.revoked, n.holdPlain("a token whose user the other binary revoked", user))
	n.admin(http.MethodPost, "/v1/users/"+user+"/revoke", "")
	d.live = append(d.live, n.holdPlain("the other binary's token", user), n.holdShared("the other binary's shared token", bob, shed))
	d.users, d.lists = n.ams("users", "list"), legacyLists(n)
}

// Whether live tokens outlast a restore into a new store is no part of the promise.
func TestReleasedBackupRestores(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r *release) {
		eachStoreKind(t, "from-", r.stores(), func(t *testing.T, store string, _ func()) {
			old := newNodeOf(t, r.binary(t), store)
			old.start()
			d := storeLegacyData(old)
			old.ams("backup", old.path("backup"))
			old.stop()
			eachStoreKind(t, "into-", r.stores(), func(t *testing.T, store string, _ func()) {
				n := old.sibling(t, binary, store)
				n.ams("restore", old.path("backup"))
				n.start()
				d.checkStored(n)
			})
		})
	})
}
