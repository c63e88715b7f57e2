//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestPythonSnippetAsksTheAgent(t *testing.T) {
	t.Parallel()
	python, snippet := Program(t, "python3"), snippets(t, "docs/verifying.md", "python")[0]
	// ask calls the snippet's function with a lock and an owner that are written in Python.
	ask := func(url, token, door string) string {
		t.Helper()
		program := strings.Replace(snippet, "127.0.0.1:10202", strings.TrimPrefix(url, "http://"), 1) +
			"import os\nprint(who_unlocks(os.environ['TOKEN'], " + door + "))"
		cmd := exec.Command(python, "-I", "-S", "-c", program) // with the standard library alone
		cmd.Env = append(os.Environ(), "TOKEN="+token)
		out, err := run(cmd)
		Must(t, err)
		return out
	}
	n := startNode(t, noLimits)
	agent := n.startAgent()
	n.set(alice, "lock", grant(bob, "write"), grant(carol, "read")).want(ok)
	owners, door := n.add(alice, "read").want(ok).Body.Token, `"lock", "`+alice+`"`
	for _, c := range []struct{ name, token, door, want string }{
		{"the owner", owners, door, alice},
		{"a write guest", n.addShared(bob, "write", alice, "lock").want(ok).Body.Token, door, bob},
		{"a read guest", n.addShared(carol, "read", alice, "lock").want(ok).Body.Token, door, "None"},
		{"a stranger", n.token(carol), door, "None"},
		{"junk", "junk", door, "None"},
		{"no owner", owners, `"lock", None`, "None"},
		{"an empty owner", owners, `"lock", ""`, "None"},
		{"no lock", owners, `None, "` + alice + `"`, "None"},
		{"a blank lock", owners, `" ", "` + alice + `"`, "None"},
	} {
		Equal(t, c.name, ask(agent.internal, c.token, c.door), c.want)
	}

	n.del(alice, owners).want(ok)
	Eventually(t, "a deleted token is refused", func() bool { return ask(agent.internal, owners, door) == "None" })
	agent.kill()
	Equal(t, "without the agent", ask(agent.internal, n.token(alice), door), "None")

	for _, body := range []string{"", "<html>", "[]", "null", `{"username":"x"}`, `{"http_code":"200"}`} {
		other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, body)
		}))
		t.Cleanup(other.Close)
		Equal(t, "the answer "+body, ask(other.URL, owners, door), "None")
	}
}
