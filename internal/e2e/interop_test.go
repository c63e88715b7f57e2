//go:build unix

package e2e

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/jwtutil"
)

// snippets returns a page's code blocks in a language.
func snippets(t *testing.T, page, language string) (blocks []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(read(t, root+"/"+page), -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no %s", page, language)
	}
	return blocks
}

func (n *node) snippet(t *testing.T, language string) string {
	return strings.ReplaceAll(snippets(t, "docs/libraries.md", language)[0], "http://127.0.0.1:10200", n.public)
}

// altered returns a token with changed claims, signed with the node's first key.
func (n *node) altered(token string, change func(*jwtutil.Claims)) string {
	n.t.Helper()
	payload, err := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])
	Must(n.t, err)
	var claims jwtutil.Claims
	Must(n.t, json.Unmarshal(payload, &claims))
	change(&claims)
	ring, err := jwtutil.ParseKeys([]byte(read(n.t, n.path("keys/default.pem"))))
	Must(n.t, err)
	token, err = ring.Sign(claims, time.Now())
	Must(n.t, err)
	return token
}

func verifyWithGoOIDC(ctx context.Context, issuer, token string) (string, error) {
	provider, err := oidc.NewProvider(ctx, issuer)
	if err != nil {
		return "", err
	}
	verified, err := provider.Verifier(&oidc.Config{ClientID: "ams"}).Verify(ctx, token)
	if err != nil {
		return "", err
	}
	var claims struct{ Username, Attitude, Resource string }
	if err := verified.Claims(&claims); err != nil || claims.Resource != "" {
		return "", errors.New("a shared token")
	}
	return claims.Username + " " + claims.Attitude, nil
}

func TestGoSnippetsAreTheTestedCode(t *testing.T) {
	squeeze := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	code := squeeze(read(t, "interop_test.go") + read(t, root+"/verifier/example_test.go"))
	for _, page := range []string{"docs/verifying.md", "docs/libraries.md"} {
		for _, block := range snippets(t, page, "go") {
			Contains(t, code, squeeze(block))
		}
	}
}

func TestServerMetadataHasNoEmptyListAndClaimsNoOAuthFlow(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	body := n.do(http.MethodGet, n.public+"/.well-known/oauth-authorization-server", "").body
	Equal(t, "has an empty list", strings.Contains(body, "[]"), false)
	Contains(t, body, `"response_types_supported":["none"]`, `"grant_types_supported":["urn:`)
}

func TestOtherLibrariesVerifyAllThreeAlgorithms(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	tokens := []string{n.token(alice)}
	for _, algorithm := range []string{"EdDSA", "RS256"} {
		n.rotate("--lead", "0s", "--alg", algorithm)
		tokens = append(tokens, n.token(alice))
	}
	n.set(alice, "lock", grant(bob, "write")).want(ok)
	shared := n.addShared(bob, "write", alice, "lock").want(ok).Body.Token
	check := func(t *testing.T, verify func(token string) (string, error)) {
		for _, token := range tokens {
			out, err := verify(token)
			Must(t, err)
			Equal(t, headerOf(token), out, alice+" write")
		}
		_, err := verify(tokens[0][:strings.LastIndexByte(tokens[0], '.')+1] + strings.Repeat("A", 86))
		Fails(t, err, "ignature")
		_, err = verify(shared)
		Fails(t, err, "a shared token")
		_, err = verify(n.altered(shared, func(c *jwtutil.Claims) { c.Audience = "ams:shared" }))
		Fails(t, err, "aud")
		_, err = verify(n.altered(tokens[0], func(c *jwtutil.Claims) { c.ExpiresAt = time.Now().Unix() - 1 }))
		Fails(t, err, "exp")
		out, err := verify(n.altered(tokens[0], func(c *jwtutil.Claims) { c.IssuedAt = time.Now().Unix() + 60 }))
		Must(t, err)
		Equal(t, "from an issuer that is ahead", out, alice+" write")
	}
	script := func(dir string, args ...string) func(string) (string, error) {
		return func(token string) (string, error) {
			cmd := exec.Command(args[0], args[1:]...)
			cmd.Dir, cmd.Env = dir, append(os.Environ(), "TOKEN="+token, "no_proxy=127.0.0.1")
			return run(cmd)
		}
	}
	t.Run("go-oidc", func(t *testing.T) {
		check(t, func(token string) (string, error) { return verifyWithGoOIDC(t.Context(), n.issuer, token) })
	})
	t.Run("jose", func(t *testing.T) {
		if _, err := os.Stat("testdata/node/node_modules/jose"); err != nil {
			Missing(t, `jose ("npm install" in internal/e2e/testdata/node)`)
		}
		check(t, script("testdata/node", Program(t, "node"), "--input-type=module", "-e", n.snippet(t, "js")))
	})
	t.Run("PyJWT", func(t *testing.T) {
		for _, python := range []string{"/usr/bin/python3", "python3"} {
			if exec.Command(python, "-c", "import jwt, cryptography").Run() == nil {
				check(t, script("", python, "-c", n.snippet(t, "python")))
				return
			}
		}
		Missing(t, "PyJWT (python3-jwt and python3-cryptography)")
	})
}
