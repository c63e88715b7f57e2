//go:build unix

package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"

	. "github.com/wonlycloud/ams/internal/testkit"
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
	return strings.NewReplacer("http://127.0.0.1:10200", n.public, "http://127.0.0.1:10201", n.internal).Replace(snippets(t, "docs/verifying.md", language)[0])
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
	for _, block := range snippets(t, "docs/verifying.md", "go") {
		Contains(t, code, squeeze(block))
	}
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

func TestNginxAuthRequest(t *testing.T) {
	t.Parallel()
	nginx, n, address := Program(t, "nginx"), startNode(t), Address(t)
	door := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header["X-Ams-Username"], r.Header["X-Ams-Attitude"], r.Header["X-Ams-Owner"], r.Header["X-Ams-Resource"])
	}))
	defer door.Close()
	temp := ""
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		temp += kind + "_temp_path temp;"
	}
	n.write("nginx.conf", fmt.Sprintf("daemon off; master_process off; pid nginx.pid; events {} http { access_log off; %s server { listen %s;\n%s}}",
		temp, address, strings.ReplaceAll(n.snippet(t, "nginx"), "http://127.0.0.1:8080", door.URL)))
	launch(t, exec.Command(nginx, "-p", n.dir, "-c", n.path("nginx.conf"), "-e", "stderr"))
	visit := func(path, token string) response {
		r, _ := n.try(http.MethodPost, "http://"+address+path, "a body", "Authorization", "Bearer "+token,
			"X-Ams-Username", bob, "X-Ams-Attitude", "write", "X-Ams-Owner", bob, "X-Ams-Resource", "lock")
		return r
	}
	Eventually(t, "nginx refuses a request without a token", func() bool { return visit("/status", "").status == http.StatusUnauthorized })
	reader, writer := n.add(alice, "read").want(ok).Body.Token, n.token(alice)
	Equal(t, "read at /status", visit("/status", reader).body, "["+alice+"] [read] [] []")
	Equal(t, "read at /open", visit("/open?attitude=read", reader).status, http.StatusForbidden)
	Equal(t, "write at /open", visit("/open?x=1", writer).body, "["+alice+"] [write] [] []")
	n.del(alice, writer).want(ok)
	Equal(t, "deleted", visit("/open", writer).status, http.StatusUnauthorized)
}
