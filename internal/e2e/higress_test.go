//go:build unix

package e2e

import (
	"net/http"
	"path"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// fromEnvoy are the headers of a call that a filter of Envoy makes. The empty value leaves Go's User-Agent out.
var fromEnvoy = []string{"X-Envoy-Internal", "true", "X-Envoy-Expected-Rq-Timeout-Ms", "1000", "User-Agent", ""}

// Higress's mode "envoy" joins its prefix and the client's target with path.Join, and admits the client on 200.
func TestCleanedPathAdmitsNoStranger(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	token := n.token(alice)
	signedIn := append([]string{"Authorization", "Bearer " + token}, fromEnvoy...)
	type request struct{ method, path, body string }
	onBoth := []request{
		{http.MethodGet, "/healthz", ""},
		{http.MethodHead, "/healthz", ""},
		{http.MethodOptions, "/healthz", ""},
		{http.MethodGet, "/readyz", ""},
		{http.MethodOptions, "/readyz", ""},
		{http.MethodOptions, "/", ""},
		{http.MethodGet, "/metrics", ""},
		{http.MethodPost, "/v1/check", ""},
		{http.MethodPost, "/v1/check", `{"token":"none"}`},
	}
	onNode := []request{
		{http.MethodGet, "/.well-known/jwks.json", ""},
		{http.MethodGet, "/.well-known/openid-configuration", ""},
		{http.MethodGet, "/.well-known/oauth-authorization-server", ""},
	}
	for base, requests := range map[string][]request{n.internal: append(onNode, onBoth...), n.startAgent().internal: onBoth} {
		for _, r := range requests {
			address := base + path.Join("/v1/auth/read", "/locks/lock-1/open?x=/../../../../../.."+r.path)
			what := r.method + " " + address
			Equal(t, what+" for a stranger", n.do(r.method, address, r.body, fromEnvoy...).status, http.StatusForbidden)
			Equal(t, what+" for a user", n.do(r.method, address, r.body, signedIn...).status, http.StatusForbidden)

			Equal(t, what+" as a bare probe", n.do(r.method, address, r.body, "User-Agent", "").status, http.StatusOK)
			for _, name := range []string{"User-Agent", "Accept", "Content-Type"} {
				relayed := append([]string{name, "application/json"}, fromEnvoy...)
				Equal(t, what+" through Envoy with "+name, n.do(r.method, address, r.body, relayed...).status, http.StatusOK)
			}
		}
		Contains(t, n.do(http.MethodGet, base+"/healthz", "", fromEnvoy...).body, "forward_auth")
		for _, route := range []string{"/v1/auth", "/v1/auth/read/locks", "/v1/auth/write"} {
			Equal(t, route+" for a user", n.do(http.MethodGet, base+route, "", signedIn...).status, http.StatusOK)
			Equal(t, route+" for a stranger", n.do(http.MethodGet, base+route, "", fromEnvoy...).status, http.StatusUnauthorized)
		}
	}
	Equal(t, "the public keys", n.do(http.MethodGet, n.public+"/.well-known/jwks.json", "", fromEnvoy...).status, http.StatusOK)
	n.awaitLog("bad_request")
}
