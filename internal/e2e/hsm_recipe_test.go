//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// The page's blocks run as printed but for the user's home folder, the keys' names and the times.
func TestHSMRecipeWithARotation(t *testing.T) {
	t.Parallel()
	Program(t, "ssh-agent")
	n := newNode(t)
	h := n.newKeyHolder()
	home := filepath.Dir(h.socket)
	_, section, _ := strings.Cut(read(t, root+"/docs/keys.md"), "\n## A key in an HSM\n")
	section = strings.ReplaceAll(section, "/var/lib/ams", home)
	commands, lists := captures("(?s)```sh\n(.*?)```", section), captures("(?s)```yaml\n(.*?)```", section)
	Equal(t, "blocks of commands", len(commands), 4)
	variables, start, export, reload := commands[0], commands[1], commands[2], commands[3]
	shell := func(block string) string {
		out, err := run(h.command("sh", "-euc", variables+block))
		for _, text := range captures(`SSH_AGENT_PID=(\d+)`, out) {
			pid, _ := strconv.Atoi(text)
			t.Cleanup(func() { _ = syscall.Kill(pid, syscall.SIGTERM) })
		}
		Must(t, err)
		return out
	}
	fileOf := func(label string) string { return captures(`(?m)^(\S+) `+label+`$`, shell(export))[0] }
	passesStrictly := func() bool { return n.command("config", "check", "--strict").Run() == nil }
	printed := captures(`file: ([^,]+)`, lists[1])

	h.makeKey("ES256", "first", "01")
	shell(start)
	first := fileOf("first")
	n.configure(noLimits, strings.ReplaceAll(lists[0], printed[0], first))
	Eventually(t, "the check has no warning", passesStrictly)
	n.start()
	n.addUsers()
	before := n.token(alice)

	nextPEM := h.makeKey("RS256", "next", "02")
	rotation := func(next string, signFrom time.Time) string {
		return strings.NewReplacer(printed[0], first, printed[1], next,
			"2027-01-01T02:00:00Z", signFrom.UTC().Format(time.RFC3339),
			"2027-01-01T04:00:30Z", signFrom.Add(2*time.Hour+30*time.Second).UTC().Format(time.RFC3339)).Replace(lists[1])
	}
	n.write("early.pem", nextPEM)
	n.reloaded("ams_reloads_total", func() { n.configure(noLimits, rotation("early.pem", time.Now().Add(time.Hour))) })
	n.awaitLog("keys[1] cannot sign")
	Equal(t, "the strict check passes while the agent lacks the next key", passesStrictly(), false)

	shell(reload)
	next := fileOf("next")
	Equal(t, "the next key's file", read(t, n.path(next)), nextPEM)
	Equal(t, "the first key's file", fileOf("first"), first)
	files, err := os.ReadDir(n.path("keys"))
	Must(t, err)
	Equal(t, "files in keys", len(files), 2)
	Equal(t, "the first key still signs", headerOf(n.token(alice)), headerOf(before))

	n.configure(noLimits, rotation(next, time.Now().Add(2*time.Second)))
	Eventually(t, "the next key signs", func() bool { return strings.Contains(headerOf(n.token(alice)), "RS256") })
	n.query(alice, n.token(alice)).want(ok)
	n.query(alice, before).want(ok)
	Eventually(t, "the check has no warning", passesStrictly)
	Equal(t, "ams keys export", n.ams("keys", "export")+"\n", nextPEM+read(t, n.path(first)))
}
