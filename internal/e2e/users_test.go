//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func startWithUMS(t *testing.T, settings ...string) (*node, *UMSStandIn) {
	ums := StartUMS(t)
	n := newNode(t, append(settings, "ums.url: "+ums.URL)...)
	n.start()
	return n, ums
}

func TestStoredUsersChangeWhileServingAndWhileStopped(t *testing.T) {
	t.Parallel()
	n := startNode(t, "data_dir: "+strings.Repeat("long/", 30))
	for _, serving := range []bool{true, false} {
		n.addUsers()
		tokens := []string{n.token(alice), n.token(bob), n.token(carol), n.token(carol)}
		if !serving {
			n.stop()
		}
		secret := n.ams("users", "add", alice)
		n.ams("users", "remove", bob)
		n.ams("revoke", "--token", tokens[2])
		n.amsFails("deleted", "token", "verify", tokens[2])
		Contains(t, n.ams("token", "verify", tokens[3]), `"username": "`+carol)
		if !serving {
			n.start()
		}
		for i, token := range tokens {
			Equal(t, "alive", n.auth(token, "").status == http.StatusOK, i == 3)
		}
		n.add(alice, "read").want(needLogin)
		n.add(bob, "read").want(needLogin)
		n.post(envelope("TOKEN_ADD", alice, secret, `"attitude":"read"`)).want(ok)
	}
	Contains(t, n.ams("token", "verify", n.token(carol), "--jwks", n.public+"/.well-known/jwks.json"), `"attitude": "write"`)
}

func TestRevokingAUserSplitsTokensExactly(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	before := n.token(alice)
	for range 30 {
		n.admin(http.MethodPost, "/v1/users/"+alice+"/revoke", "")
		after := n.token(alice)
		n.query(alice, before).want(gone)
		n.query(alice, after).want(ok)
		before = after
	}
	n.putUser(alice, `"secret_key":"`+Secret(alice)+`","ys7_account_id":"a"`)
	n.query(alice, before).want(ok)
	n.putUser(alice, `"max_attitude":"read"`)
	n.query(alice, before).want(gone)
	n.putUser(alice, `"secret_key":"`+Secret(alice)+`"`)
	n.add(alice, "write").want(denied, "max_attitude")
	n.putUser(alice, `"max_attitude":"write"`)
	n.add(alice, "write").want(ok)
}

func TestAskingUMS(t *testing.T) {
	t.Parallel()
	n, ums := startWithUMS(t, "ums.timeout: 2s")
	token := ""
	Together(50, func(i int) {
		if a := n.add(alice, "write"); !a.is(ok) {
			t.Error(a.raw)
		} else if i == 0 {
			token = a.Body.Token
		}
	})
	Equal(t, "calls", ums.Calls.Load(), 1)
	n.post(envelope("TOKEN_ADD", alice, "wrong", `"attitude":"read"`)).want(needLogin)

	valid := `{"UMS":{"header":{"http_code":"200"},"body":{"username":"` + bob + `"%s}}}`
	for _, outage := range []http.HandlerFunc{
		Hang, Answer(200, ""), Answer(200, "<html>"), Answer(401, "Unauthorized"), Answer(500, fmt.Sprintf(valid, "")),
		Answer(200, `{"UMS":{"header":{"http_code":"500"}}}`), Answer(200, `{"UMS":{"header":{"http_code":"200"},"body":{"username":"`+carol+`"}}}`),
		Answer(200, fmt.Sprintf(valid, `,"max_attitude":"root"`)), http.RedirectHandler("/", http.StatusTemporaryRedirect).ServeHTTP,
	} {
		ums.Instead(outage)
		n.add(bob, "read").want(unavailable, "UMS")
	}
	n.query(alice, token).want(ok)
	n.ams("revoke", "--user", alice)
	n.add(alice, "read").want(unavailable)
	ums.Instead(nil)
	n.query(alice, token).want(gone)
	Equal(t, "PUT", n.asService("ums", http.MethodPut, "/v1/users/"+bob, `{"secret_key":"x"}`).status, http.StatusConflict)
}

func TestUMSLowersAUser(t *testing.T) {
	t.Parallel()
	n, ums := startWithUMS(t, "ums.cache_ttl: 0s")
	n.set(alice, "lock", grant(bob, "write")).want(ok)
	own, shared := n.token(alice), n.addShared(bob, "write", alice, "lock").want(ok).Body.Token
	ums.Extra.Store(alice, `,"max_attitude":"read"`)
	n.query(alice, n.add(alice, "read").want(ok).Body.Token).want(ok)
	Equal(t, "her own token", n.auth(own, "").status, http.StatusUnauthorized)
	n.query(bob, shared).want(gone)
	n.addShared(bob, "write", alice, "lock").want(denied)
	n.addShared(bob, "read", alice, "lock").want(ok)

	n.stop()
	ums.Extra.Store(alice, "")
	n.start()
	n.token(alice)
	n.addShared(bob, "write", alice, "lock").want(ok)
}

func TestGuessingIsLimitedAndLocksNobodyOut(t *testing.T) {
	t.Parallel()
	n, ums := startWithUMS(t, "trusted_proxies: [127.0.0.1, 10.0.0.0/8]", "limits: {failures_per_minute: 1, address_failures_per_minute: 3}")
	token := n.token(alice)
	from := func(forwarded, message, username, secret, token string) answer {
		return n.post(envelope(message, username, secret, `"attitude":"read","token":"`+token+`"`), "X-Forwarded-For", forwarded)
	}
	var checked atomic.Int64
	Together(100, func(i int) {
		// The first entry is the client's own invention.
		if from(fmt.Sprintf("198.51.100.%d, 192.0.2.1, 10.1.1.1", i), "TOKEN_ADD", alice, fmt.Sprint("guess", i), "").is(needLogin) {
			checked.Add(1)
		}
	})
	Equal(t, "guesses checked", checked.Load(), 1)
	Equal(t, "calls to UMS", ums.Calls.Load(), 2)
	for _, message := range []string{"TOKEN_ADD", "TOKEN_DEL"} {
		Equal(t, "right and wrong look the same", from("192.0.2.1", message, alice, Secret(alice), "x").want(tooMany).raw, from("192.0.2.1", message, alice, "wrong", "x").raw)
	}
	from("192.0.2.2", "TOKEN_ADD", alice, Secret(alice), "").want(ok)
	from("192.0.2.1", "TOKEN_DEL", alice, Secret(alice), token).want(ok)
	n.query(alice, token).want(gone)

	from("192.0.2.1", "TOKEN_ADD", bob, "wrong", "").want(needLogin)
	from("192.0.2.1", "TOKEN_ADD", carol, "wrong", "").want(needLogin)
	from("192.0.2.1:5000", "TOKEN_ADD", "13900000004", "wrong", "").want(tooMany)
	n.awaitLog(`"event":"sign_in_refused","user":"188****8888","address":"192.0.2.1"`)

	n.reloaded("ams_reloads_total", func() { n.configure("limits: {failures_per_minute: 1}", "ums.url: "+ums.URL) })
	from("192.0.2.3", "TOKEN_ADD", bob, "wrong", "").want(needLogin)
	from("192.0.2.4", "TOKEN_ADD", bob, "wrong", "").want(tooMany) // no proxy is trusted now
}

func TestIssuingAndSettingAreLimitedAndDeletingIsNot(t *testing.T) {
	t.Parallel()
	n := startNode(t, "limits: {issue_per_minute: 1}")
	token := n.token(alice)
	n.add(alice, "read").want(tooMany)
	n.add(bob, "read").want(ok)
	n.set(alice, "a").want(ok)
	n.set(alice, "a").want(tooMany)
	for range 20 {
		n.del(alice, token).want(ok)
	}
}
