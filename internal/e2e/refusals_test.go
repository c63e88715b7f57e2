//go:build unix

package e2e

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// awaitCause waits for the line of a refusal, which must have every part.
func (n *node) awaitCause(event, cause string, parts ...string) {
	n.t.Helper()
	line := regexp.MustCompile(`"event":"` + event + `".*"cause":"` + cause + `".*`)
	Eventually(n.t, event+" for "+cause, func() bool { return line.MatchString(n.log.String()) })
	Contains(n.t, line.FindString(n.log.String()), parts...)
}

func (n *node) guess(username string) answer {
	return n.post(envelope("TOKEN_ADD", username, "s3cret-of-nobody", `"attitude":"read"`))
}

func TestRefusedSignInsDifferInTheLogAlone(t *testing.T) {
	t.Parallel()
	n := startNode(t, "limits: {failures_per_minute: 1, address_failures_per_minute: 2, issue_per_minute: 1, set_per_minute: 1}")
	n.token(carol)
	n.add(carol, "read").want(tooMany)
	n.set(carol, "lock").want(ok)
	n.set(carol, "lock").want(tooMany)
	Equal(t, "answers", n.guess(bob).want(needLogin).raw, n.guess("13700000001").raw)
	Equal(t, "answers over the limits", n.guess(bob).want(tooMany).raw, n.guess(alice).raw)
	n.asService("nobody", http.MethodGet, "/v1/revocations", "")
	n.asService("ums", http.MethodGet, "/v1/revocations", "")
	n.awaitCause("sign_in_refused", "wrong_secret", `"user":"139****0002","address":"127.0.0.1","reason":"need_login"`, "user_pseudonym")
	n.awaitCause("sign_in_refused", "unknown_user", "137****0001")
	n.awaitCause("sign_in_refused", "user_limit", "139****0002", `"reason":"too_many"`)
	n.awaitCause("sign_in_refused", "address_limit", "188****8888")
	n.awaitCause("sign_in_refused", "unknown_service")
	n.awaitCause("sign_in_refused", "missing_role", `"service":"ums"`)
	n.awaitCause("token_refused", "issue_limit", "139****0003")
	n.awaitCause("list_refused", "set_limit", `"resource":"lock"`)

	asking := newNode(t, "ums.url: "+StartUMS(t).URL)
	asking.start()
	asking.guess(bob).want(needLogin)
	asking.awaitCause("sign_in_refused", "ums_refused", "139****0002")
}

func TestRefusedGuestsAreLoggedWithTheCause(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	at := func(field string, d time.Duration) string {
		return `"` + field + `":"` + milliseconds(time.Now().Add(d)) + `"`
	}
	n.set(alice, "no_grant", grant(carol, "write")).want(ok)
	n.set(alice, "grant_not_started", grant(bob, "write", at("start_time", time.Hour))).want(ok)
	n.set(alice, "grant_expired", grant(bob, "write", at("expire_time", -time.Hour))).want(ok)
	n.set(alice, "wider_than_grant", grant(bob, "read")).want(ok)
	n.set(alice, "wider_than_owner", grant(bob, "write")).want(ok)
	n.putUser(alice, `"max_attitude":"read"`)
	for _, cause := range []string{"no_list", "no_grant", "grant_not_started", "grant_expired", "wider_than_grant", "wider_than_owner"} {
		n.addShared(bob, "write", alice, cause).want(denied)
		n.awaitCause("token_refused", cause, `"user":"139****0002"`, `"resource":"`+cause+`"`, "owner_pseudonym")
	}
	Equal(t, "answers", n.addShared(bob, "read", alice, "no_list").raw, n.addShared(bob, "read", alice, "no_grant").raw)
	n.add(alice, "write").want(denied)
	n.awaitCause("token_refused", "wider_than_user")
}

func TestRefusedChecksAreLoggedAndRationed(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	live, deleted := n.token(bob), n.token(carol)
	n.del(carol, deleted).want(ok)
	for _, judge := range []*node{n.startAgent(), n} {
		for range 100 {
			judge.auth("s3cret-of-nobody", "")
		}
		judge.do(http.MethodGet, judge.internal+"/v1/auth", "")
		judge.auth(live, "s3cret-of-nobody=1")
		judge.auth(live, "resource=lock")
		judge.auth(deleted, "resource="+deleted)
		judge.do(http.MethodPost, judge.internal+"/v1/check", `{"token":"`+deleted+`"}`)
		judge.do(http.MethodPost, judge.internal+"/v1/check", `{"s3cret-of-nobody":""}`)
		judge.awaitCause("auth_refused", "invalid_token", "malformed")
		judge.awaitCause("auth_refused", "no_token", `"address":"127.0.0.1"`)
		judge.awaitCause("auth_refused", "bad_request")
		judge.awaitCause("auth_refused", "not_allowed", `"user":"139****0002"`, `"resource":"lock"`, "it is a plain token")
		judge.awaitCause("auth_refused", "revoked", `"user":"139****0003","jti":"`)
		judge.awaitCause("check_refused", "revoked", `"user":"139****0003"`)
		judge.awaitCause("check_refused", "bad_request")
		Equal(t, "lines of the flood", strings.Count(judge.log.String(), `"cause":"invalid_token"`), 5)
		Equal(t, "omitted", judge.metric("ams_refusals_omitted_total"), 95)
		judge.stop()
		judge.awaitCause("refusals_omitted", "invalid_token", `"count":95`, `"top_address":"127.0.0.1"`)
	}
}
