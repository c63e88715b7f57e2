//go:build unix

package e2e

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func payloadOf(token string) string {
	data, _ := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])
	return string(data)
}

func TestCheckAppliesADoorsRule(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.set(alice, "门", grant(bob, "write"), grant(carol, "read")).want(ok)
	owners, deleted := n.add(alice, "read").want(ok).Body.Token, n.token(alice)
	writer, reader := n.addShared(bob, "write", alice, "门").want(ok).Body.Token, n.addShared(carol, "read", alice, "门").want(ok).Body.Token
	n.del(alice, deleted).want(ok)
	agent := n.startAgent("--max-staleness", "5s")
	check := func(at *node, body, outcome string, parts ...string) {
		t.Helper()
		r := at.do(http.MethodPost, at.internal+"/v1/check", body)
		code, text, _ := strings.Cut(outcome, " ")
		Equal(t, "HTTP status", r.status, http.StatusOK)
		Contains(t, r.body, append(parts, `{"http_code":"`+code+`","return_string":"`+text+`"`)...)
	}
	door := func(token string) string {
		return `{"token":"` + token + `","attitude":"write","resource":"门","owner":"` + alice + `","plain":"read"}`
	}
	for _, at := range []*node{n, agent} {
		check(at, door(owners), ok, `"username":"`+alice+`","attitude":"read","expire_time":"1`, `000"}`)
		check(at, door(writer), ok, `"owner":"`+alice+`","resource":"门"}`)
		check(at, door(reader), denied)
		check(at, door(n.token(bob)), denied, "another owner")
		check(at, door(deleted), gone)
		check(at, door(""), invalidToken)
		check(at, `{"token":"`+writer+`"}`, denied)
		for _, field := range []string{`"Attitude":"write"`, `"owner":""`, `"owner":null`, `"plain":"yes"`, `"attitude":"admin"`, `"resource":1`, `"token":"twice"`, `no JSON`} {
			check(at, `{"token":"`+owners+`",`+field+`}`, invalidBody)
		}
		check(at, `{}`, invalidBody, "token is missing")
		query := "attitude=write&plain=read&resource=" + url.QueryEscape("门")
		Equal(t, "plain=read with the owner's token", at.auth(owners, query).status, 200)
		Equal(t, "plain=read with a guest who may write", at.auth(writer, query).status, 200)
		Equal(t, "plain=read with a guest who may read", at.auth(reader, query).status, 403)
	}
	n.kill()
	agent.awaitReady(http.StatusServiceUnavailable)
	check(agent, door(owners), unavailable)
}

func TestNothingAfterTheAttitudeChangesTheDemand(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.set(alice, "lock", grant(bob, "write")).want(ok)
	reader, writer, shared := n.add(alice, "read").want(ok).Body.Token, n.token(alice), n.addShared(bob, "write", alice, "lock").want(ok).Body.Token
	for _, at := range []*node{n, n.startAgent()} {
		send := func(method, target, token string) (int, http.Header) {
			conn, err := net.Dial("tcp", strings.TrimPrefix(at.internal, "http://"))
			Must(t, err)
			defer conn.Close()
			fmt.Fprintf(conn, "%s %s HTTP/1.1\r\nHost: ams\r\nAuthorization: Bearer %s\r\nContent-Length: 0\r\n\r\n", method, target, token)
			resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: method})
			Must(t, err)
			defer resp.Body.Close()
			return resp.StatusCode, resp.Header
		}
		for i, rest := range []string{
			"", "/", "/open/1", "/../read", "/%2e%2e/read", "/../../../healthz", "/..%2f..%2fcheck", "//x", "?attitude=read", "?resource=lock", "/x?plain=read&resource=lock&y", "/%zz", "/a://b/healthz",
		} {
			method := []string{"GET", "POST", "HEAD", "DELETE", "OPTIONS", "PROPFIND"}[i%6]
			for _, c := range []struct {
				name, path, token string
				want              int
			}{
				{"a reader who would write", "/v1/auth/write", reader, 403},
				{"a guest", "/v1/auth/write", shared, 403},
				{"a reader", "/v1/auth/read", reader, 200},
				{"no token", "/v1/auth/read", "", 401},
			} {
				status, _ := send(method, c.path+rest, c.token)
				Equal(t, c.name+" at "+method+" "+c.path+rest, status, c.want)
			}
		}
		_, h := send("GET", "http://ams/v1/auth/write/x", writer)
		Equal(t, "headers", fmt.Sprintf("%q", [][]string{h["X-Ams-Username"], h["X-Ams-Attitude"], h["X-Ams-Owner"], h["X-Ams-Resource"]}), `[["`+alice+`"] ["write"] [""] [""]]`)
		for _, target := range []string{"/v1/auth/reader", "/v1/auth/admin", "/v1/auth/Read", "/v1/auth/%72ead", "/v1/auth/x/../read"} {
			status, _ := send("GET", target, writer)
			Equal(t, target, status, http.StatusNotFound)
		}
	}
}

func TestSeparateSharedTokens(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.set(alice, "lock", grant(bob, "write")).want(ok)
	shared := func() string { return n.addShared(bob, "write", alice, "lock").want(ok).Body.Token }
	before := shared()
	Contains(t, payloadOf(shared()), `"aud":"ams"`, `"scope":"read write"`)
	Contains(t, n.introspect(before), `"active":true`)
	n.reloaded("ams_reloads_total", func() { n.configure("token.separate_shared: true") })
	after := shared()
	Equal(t, "advice in the log", strings.Count(n.log.String(), "set token.separate_shared"), 1)
	Contains(t, payloadOf(after), `"aud":"ams:shared"`)
	Contains(t, payloadOf(n.token(alice)), `"aud":"ams"`)
	Contains(t, n.ams("token", "verify", after), `"ams:shared"`)
	for _, token := range []string{before, after} {
		for form, active := range map[string]bool{"": false, "&resource=gate": false, "&resource=lock&resource=gate": false, "&resource=lock": true} {
			Contains(t, n.asService("doorbell", http.MethodPost, "/v1/introspect", "token="+token+form).body, fmt.Sprint(`"active":`, active))
		}
		Equal(t, "forward auth", n.auth(token, "resource=lock").status, http.StatusOK)
	}
	n.reloaded("ams_reloads_total", func() { n.configure() })
	Equal(t, "a separate token with the setting off", n.introspect(after), `{"active":false}`)
	n.del(bob, after).want(ok)
	n.query(bob, after).want(gone)
}

func TestFailureBody(t *testing.T) {
	t.Parallel()
	n := startNode(t, "failure_body: true")
	n.add(alice, "admin").want(invalidBody, `},"body":{}}}`)
	n.post("{").want(invalidBody, `},"body":{}}}`)
	Equal(t, "a success without a body has one", strings.Contains(n.del(alice, n.token(alice)).want(ok).raw, "body"), false)
}

func TestOAuthClientsSignInAndDiscover(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.issuer += "/tenant"
	n.write("config.yaml", strings.Replace(n.settings("internal_url: "+n.internal+"/"), "name: doorbell", "name: door-bell, secret: other-s3cret-of-16, roles: [admin]}\n  - {name: door bell", 1))
	n.start()
	n.addUsers()
	token, secret := n.token(alice), url.QueryEscape(serviceSecret)
	introspect := func(form string, headers ...string) response {
		return n.do(http.MethodPost, n.internal+"/v1/introspect", "token="+token+form, headers...)
	}
	Contains(t, introspect("", "Authorization", basic("door+bell", secret)).body, `"active":true`)
	Contains(t, introspect("&client_id=door+bell&client_secret="+secret).body, `"active":true`)
	Equal(t, "a wrong secret in the form", introspect("&client_id=door+bell&client_secret=x").status, http.StatusUnauthorized)
	Equal(t, "a wrong Basic beside a right form", introspect("&client_id=door+bell&client_secret="+secret, "Authorization", basic("x", "y")).status, http.StatusUnauthorized)
	n.do(http.MethodPost, n.internal+"/v1/revoke", "token="+token, "Authorization", basic("door%2Dbell", "other-s3cret-of-16"))
	n.awaitLog(`"by":"service:door-bell"`)
	n.query(alice, token).want(gone)
	for _, path := range []string{"openid-configuration", "oauth-authorization-server", "oauth-authorization-server/tenant"} {
		Contains(t, n.do(http.MethodGet, n.public+"/.well-known/"+path, "").body, `"issuer":"`+n.issuer+`"`,
			`"introspection_endpoint":"`+n.internal+`/v1/introspect"`, `"revocation_endpoint":"`+n.internal+`/v1/revoke"`, "client_secret_post")
	}
	Equal(t, "another issuer's path", n.do(http.MethodGet, n.public+"/.well-known/oauth-authorization-server/other", "").status, http.StatusNotFound)
}
