//go:build unix

package e2e

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/revocation"
	"github.com/wonlycloud/ams/verifier"
)

func TestWhoMayCallWhat(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	routes := map[string]string{
		"POST /v1/introspect": "doorbell", "GET /v1/revocations": "doorbell", "POST /v1/revoke": "ums",
		"POST /v1/users/" + bob + "/revoke": "ums", "PUT /v1/users/" + bob: "ums", "DELETE /v1/users/" + bob: "ums",
	}
	status := func(base, route, name, secret string) int {
		method, path, _ := strings.Cut(route, " ")
		body := map[bool]string{true: `{"secret_key":"x"}`, false: "token=x"}[method == http.MethodPut]
		return n.do(method, base+path, body, "Authorization", basic(name, secret)).status
	}
	for route, name := range routes {
		other := map[string]string{"doorbell": "ums", "ums": "doorbell"}[name]
		Equal(t, route+" with the right secret", status(n.internal, route, name, serviceSecret), 200)
		Equal(t, route+" with it form-encoded", status(n.internal, route, name, url.QueryEscape(serviceSecret)), 200)
		Equal(t, route+" with another role", status(n.internal, route, other, serviceSecret), 403)
		Equal(t, route+" with a wrong secret", status(n.internal, route, name, "%"), 401)
		Equal(t, route+" with an unknown service", status(n.internal, route, "unknown", ""), 401)
		Equal(t, route+" on the public listener", status(n.public, route, name, serviceSecret), 404)
	}
	for path, want := range map[string]int{"/healthz": 200, "/readyz": 200, "/.well-known/openid-configuration": 200, "/metrics": 404, "/v1/auth": 404} {
		Equal(t, "public "+path, n.do(http.MethodGet, n.public+path, "").status, want)
	}
	for body, why := range map[string]string{`{"max_atitude":"read"}`: "is no field", `{"secret_key":""}`: "secret_key", `{"max_attitude":"read"}`: "a new user needs one", `{`: "JSON"} {
		r := n.asService("ums", http.MethodPut, "/v1/users/13900000009", body)
		Equal(t, body, r.status, http.StatusBadRequest)
		Contains(t, r.body, why)
	}
	n.reloaded("ams_reloads_total", func() { n.write("config.yaml", strings.Split(n.settings(), "services:")[0]) })
	for route, name := range routes {
		Equal(t, route+" with no services", status(n.internal, route, name, serviceSecret), http.StatusUnauthorized)
	}
}

func TestForwardAuthIntrospectionAndRevocation(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	token := n.add(alice, "read").want(ok).Body.Token
	for query, want := range map[string]int{
		"": 200, "attitude=read&resource=": 200, "attitude=write": 403, "attitude=root": 403, "resource=&owner=": 403, "atitude=write": 403, "attitude=write&attitude=read": 403,
	} {
		Equal(t, "?"+query, n.auth(token, query).status, want)
	}
	r := n.do(http.MethodDelete, n.internal+"/v1/auth", "", "Authorization", "bearer "+token, "X-Ams-Username", bob)
	Equal(t, "headers", r.header.Get("X-Ams-Username")+" "+r.header.Get("X-Ams-Attitude"), alice+" read")
	Equal(t, "no token", n.auth("", "").status, http.StatusUnauthorized)
	Contains(t, n.introspect(token), `"active":true`, `"scope":"read"`, `"sub":"`+alice)
	n.admin(http.MethodPost, "/v1/revoke", "token_type_hint=access_token&token="+token)
	Equal(t, "introspection", n.introspect(token), `{"active":false}`)
	Equal(t, "forward auth", n.auth(token, "").status, http.StatusUnauthorized)

	keys := n.do(http.MethodGet, n.public+"/.well-known/jwks.json", "")
	Equal(t, "exported", n.ams("keys", "export", "--format", "jwks"), keys.body)
	Equal(t, "unchanged", n.do(http.MethodGet, n.internal+"/.well-known/jwks.json", "", "If-None-Match", keys.header.Get("ETag")).status, http.StatusNotModified)
}

func (n *node) feed(cursor, wait string) (page revocation.Page) {
	n.t.Helper()
	r := n.asService("doorbell", http.MethodGet, "/v1/revocations?wait="+wait+"&cursor="+cursor, "")
	Equal(n.t, "the feed's status", r.status, http.StatusOK)
	Must(n.t, json.Unmarshal([]byte(r.body), &page))
	return page
}

func TestFeedWaitsForAChange(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	first, second := n.token(alice), n.token(alice)
	n.del(alice, first).want(ok)
	snapshot := n.feed("", "60")
	Equal(t, "one entry, keys, current", len(snapshot.Entries) == 1 && snapshot.Keys != nil && snapshot.Current, true)
	Equal(t, "entries with no change", len(n.feed(snapshot.Cursor, "10ms").Entries), 0)
	time.AfterFunc(100*time.Millisecond, func() { n.del(alice, second) })
	change := n.feed(snapshot.Cursor, "60")
	Equal(t, "one other entry and no keys", len(change.Entries) == 1 && change.Entries[0] != snapshot.Entries[0] && change.Keys == nil, true)
}

func TestFollowerOutlastsAnOutageAndCatchesUp(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	var clock Clock
	clock.Advance(time.Since(clock.Now()))
	config := n.verifierConfig()
	config.Now = clock.Now
	strict := n.ready(verifier.Follow(n.internal, "doorbell", serviceSecret, config))
	config.InsecureIgnoreStaleness = true
	lax := n.ready(verifier.Follow(n.internal, "doorbell", serviceSecret, config))
	agent := n.startAgent("--max-staleness", "1s")
	token := n.token(alice)

	n.kill()
	n.ams("revoke", "--token", token)
	awaitVerdict(t, strict, token, nil)
	clock.Advance(5*time.Minute + time.Second)
	awaitVerdict(t, strict, token, verifier.ErrStale)
	awaitVerdict(t, lax, token, nil)
	agent.awaitReady(http.StatusServiceUnavailable)
	Equal(t, "a stale agent", agent.auth(token, "").status, http.StatusServiceUnavailable)

	n.start()
	awaitVerdict(t, strict, token, verifier.ErrRevoked)
	agent.awaitRefusal(token, "")
	agent.stop()

	refused, err := verifier.Follow(n.internal, "ums", serviceSecret, config)
	Must(t, err)
	defer refused.Close()
	Fails(t, refused.WaitReady(t.Context()), "role verify")
}

func TestUnknownKeyCausesOneSharedRefetch(t *testing.T) {
	t.Parallel()
	n, stranger := startNode(t), startNode(t)
	var requests countingTransport
	config := n.verifierConfig()
	frozen := time.Now()
	config.HTTPClient, config.Now = &http.Client{Transport: &requests}, func() time.Time { return frozen }
	v, token := n.ready(verifier.Follow(n.internal, "doorbell", serviceSecret, config)), stranger.token(alice)
	Together(200, func(int) {
		if _, err := v.Verify(t.Context(), token, verifier.Need{}); !errors.Is(err, verifier.ErrUnknownKey) {
			t.Error(err)
		}
	})
	Eventually(t, "the first request and one refetch", func() bool { return requests.immediate.Load() == 2 })
}

// countingTransport counts the requests to the feed that do not wait.
type countingTransport struct{ immediate atomic.Int64 }

func (c *countingTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Query().Get("wait") == "0s" {
		c.immediate.Add(1)
	}
	return http.DefaultTransport.RoundTrip(r)
}
