//go:build unix

package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/verifier"
)

func TestSharingALock(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	agent, follower := n.startAgent(), n.follower()
	const lock = "前门 a/b:1+%"
	query, evening := "attitude=write&resource="+url.QueryEscape(lock), time.Now().Add(time.Hour)
	until := `"expire_time":"` + milliseconds(evening) + `"`
	n.set(alice, lock, grant(bob, "write", until), grant(carol, "write")).want(ok)
	n.send("ACL_QUERY", bob, "").want(ok, fmt.Sprintf(`{"owned":[],"granted":[{"owner":%q,"resource":%q,"attitude":"write",%s}]}`, alice, lock, until))
	token, other := n.addShared(bob, "write", alice, lock).want(ok).Body.Token, n.addShared(carol, "write", alice, lock).want(ok).Body.Token

	claims, err := n.ready(verifier.FromKeys([]byte(n.ams("keys", "export")), n.verifierConfig())).Verify(t.Context(), token, verifier.Need{Resource: lock})
	Must(t, err)
	Equal(t, "owner", claims.Owner, alice)
	Equal(t, "resource", claims.Resource, lock)
	Equal(t, "attitude", claims.Attitude, verifier.Write)
	Equal(t, "expiry", claims.ExpiresAt, evening.Unix())
	n.query(bob, token).want(ok, `"owner":"`+alice+`","resource":"`+lock+`"`)
	Contains(t, n.introspect(token), `"active":true`, `"resource":"`+lock)
	for _, at := range []*node{n, agent} {
		r := at.auth(token, query)
		Equal(t, "headers", r.header.Get("X-Ams-Owner")+" "+r.header.Get("X-Ams-Resource"), alice+" %E5%89%8D%E9%97%A8%20a%2Fb%3A1%2B%25")
		for _, wrong := range []string{"", "resource=", "resource=other", query + "&owner=" + carol} {
			Equal(t, "a shared token at ?"+wrong, at.auth(token, wrong).status, http.StatusForbidden)
		}
		Equal(t, "a plain token", at.auth(n.token(alice), query).status, http.StatusForbidden)
		Equal(t, "the owner's plain token", at.auth(n.token(alice), query+"&plain=allow&owner="+alice).status, http.StatusOK)
	}

	n.set(alice, lock, grant(carol, "write")).want(ok)
	n.addShared(bob, "read", alice, lock).want(denied)
	n.set(alice, lock, grant(bob, "write", until), grant(carol, "write")).want(ok)
	n.query(bob, token).want(gone)
	Equal(t, "introspection", n.introspect(token), `{"active":false}`)
	Equal(t, "forward auth", n.auth(token, query).status, http.StatusUnauthorized)
	agent.awaitRefusal(token, query)
	awaitVerdict(t, follower, token, verifier.ErrRevoked)
	_, err = follower.Verify(t.Context(), other, verifier.Need{Resource: lock})
	Must(t, err)
	_, err = follower.Verify(t.Context(), other, verifier.Need{})
	Equal(t, "with no resource named", errors.Is(err, verifier.ErrForbidden), true)
}

func TestWhatAListRefuses(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	version := n.set(alice, "lock", grant(bob, "read")).want(ok).Body.Version
	crowd := make([]string, 201)
	for i := range crowd {
		crowd[i] = grant(fmt.Sprint(13700000000+i), "read")
	}
	for why, grants := range map[string][]string{
		"acl[2]: duplicate username":                      {grant(bob, "read"), grant(carol, "read"), grant(" "+bob, "write")},
		"acl[0]: expire_time must be after start_time":    {grant(bob, "read", `"start_time":1900000000000,"expire_time":"1900000000000"`)},
		"acl[0]: expire_time 1900000000 looks like secon": {grant(bob, "read", `"expire_time":"1900000000"`)},
		"acl[0]: start_time must be Unix milliseconds":    {grant(bob, "read", `"start_time":"18:00"`)},
		"20250101180000 would be in the year 2611":        {grant(bob, "read", `"expire_time":"20250101180000"`)},
		"start_time 202701011800 would be in the year":    {grant(bob, "read", `"start_time":202701011800`)},
		"acl[0]: expire_time must be Unix milliseconds":   {grant(bob, "read", `"expire_time":"01012027180000"`)},
		"acl[0]: username must be":                        {grant("123", "read")},
		"acl[0]: attitude":                                {grant(bob, "")},
		"acl[0] must be a JSON object":                    {"null"},
		"acl[200]: a list can have at most 200":           crowd,
	} {
		n.set(alice, "lock", grants...).want(invalidBody, why)
	}
	n.send("ACL_SET", alice, `"resource":"lock"`).want(invalidBody, "acl must be a list")
	n.set(alice, "a\nb").want(invalidBody, "printable")
	n.send("ACL_SET", alice, `"resource":"lock","acl":[],"version":"1"`).want(conflict)
	for _, message := range []string{"ACL_SET", "ACL_QUERY"} {
		n.send(message, bob, `"resource":"lock","acl":[],"owner":"`+alice+`"`).want(denied)
	}
	n.send("ACL_QUERY", bob, `"resource":"lock"`).want(ok, `"version":"0","acl":[]`)
	n.send("ACL_QUERY", alice, `"resource":"lock"`).want(ok, `"version":"`+version+`","acl":[`+grant(bob, "read")+`]`)

	n.addShared(bob, "write", alice, "lock").want(denied)
	n.set(bob, "lock", grant(carol, "write")).want(ok) // a list of bob's own, which passes nothing on
	Equal(t, "no grant and no list", n.addShared(carol, "read", alice, "lock").want(denied).raw, n.addShared(carol, "read", alice, "none").raw)
	n.send("ACL_SET", alice, `"resource":"lock","acl":[],"version":`+version).want(ok, `"version":"0"`)
	n.set(alice, "lock", crowd[:200]...).want(ok)
	n.set(alice, "lock", grant(bob, "read", `"start_time":"`+milliseconds(time.Now().Add(time.Hour))+`"`), grant(carol, "read", `"expire_time":"`+milliseconds(time.Now())+`"`)).want(ok)
	n.addShared(bob, "read", alice, "lock").want(denied, "not started")
	n.addShared(carol, "read", alice, "lock").want(denied, "expired")
}

func TestOverviewPagesAndErasing(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	Together(120, func(i int) {
		if a := n.set(alice, fmt.Sprint("lock-", i), grant(bob, "read")); !a.is(ok) {
			t.Error(a.raw)
		}
	})
	n.set(carol, "gate", grant(alice, "read"), grant(bob, "read")).want(ok)
	first := n.send("ACL_QUERY", alice, "").want(ok).Body
	second := n.send("ACL_QUERY", alice, `"cursor":"`+first.Cursor+`"`).want(ok).Body
	Equal(t, "owned on the first page", len(first.Owned), 100)
	Equal(t, "owned on the second page", len(second.Owned), 20)
	Equal(t, "granted on the second page", len(second.Granted), 1)
	Equal(t, "the second page's cursor", second.Cursor, "")

	token := func(guest, owner, resource string) string {
		return n.addShared(guest, "read", owner, resource).want(ok).Body.Token
	}
	given, held, unrelated := token(bob, alice, "lock-99"), token(alice, carol, "gate"), token(bob, carol, "gate")
	n.admin(http.MethodDelete, "/v1/users/"+alice, "")
	n.addUsers() // the number is given to someone else
	n.query(bob, given).want(gone)
	n.query(alice, held).want(gone)
	n.query(bob, unrelated).want(ok)
	n.send("ACL_QUERY", alice, "").want(ok, `{"owned":[],"granted":[]}`)
}
