//go:build unix

package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/jwtutil"
)

// withAndWithoutRotation runs a test with the settings for each way of keeping keys.
func withAndWithoutRotation(t *testing.T, test func(t *testing.T, rotation string)) {
	t.Parallel()
	for name, rotation := range map[string]string{"files": "", "key_rotation": sealed} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, rotation)
		})
	}
}

// commandsRefuseKeyOf requires that no command shows or trusts the key of a token. They may fail.
func (n *node) commandsRefuseKeyOf(token string) {
	n.t.Helper()
	for _, args := range [][]string{{"keys", "list"}, {"keys", "export", "--jwks"}} {
		out, _ := run(n.command(args...))
		Equal(n.t, args[1]+" shows the revoked key", strings.Contains(out, jwtutil.KeyID(token)), false)
	}
	n.amsFails("key", "token", "verify", token)
}

// refusesKeyOf is commandsRefuseKeyOf for a running node too.
func (n *node) refusesKeyOf(token string) {
	n.t.Helper()
	kid := jwtutil.KeyID(token)
	Eventually(n.t, "the revoked key is withdrawn", func() bool { return !strings.Contains(n.jwks(), kid) })
	n.commandsRefuseKeyOf(token)
}

func (n *node) has(name string) bool {
	_, err := os.Stat(n.path(name))
	return err == nil
}

func TestRevokedKeyFileOutlastsNoLoss(t *testing.T) {
	withAndWithoutRotation(t, func(t *testing.T, rotation string) {
		n := startNode(t)
		leaked, file := n.token(alice), read(t, n.path("keys/default.pem"))
		n.stop()
		n.configure(rotation)
		n.start()
		n.ams("keys", "rotate", "--revoke-current")
		n.refusesKeyOf(leaked)
		n.ams("backup", n.path("backup"))
		n.stop()

		t.Log("data_dir is lost")
		for _, settings := range []string{rotation, ""} {
			Must(t, os.RemoveAll(n.path("data")))
			n.configure(settings)
			n.commandsRefuseKeyOf(leaked)
			n.start()
			n.refusesKeyOf(leaked)
			n.add(alice, "read").want(unavailable, "no users yet")
			n.stop()
		}

		t.Log("the file is put back")
		Must(t, os.RemoveAll(n.path("data")))
		n.write("keys/default.pem", file)
		n.commandsRefuseKeyOf(leaked)
		n.amsFails("revoked", "serve")

		t.Log("only the backup knows")
		Must(t, os.RemoveAll(n.path("keys")))
		n.write("keys/default.pem", file)
		n.ams("restore", n.path("backup"))
		n.commandsRefuseKeyOf(leaked)
		n.start()
		n.refusesKeyOf(leaked)
		n.query(alice, n.token(alice)).want(ok)
	})
}

func TestRevokedKeyInAFolderThatCannotBeChanged(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	leaked := n.token(alice)
	n.write("keys/default.pem.revoked.pem/in-the-way", "") // no mode stops root
	n.reloaded("ams_reloads_total", func() { n.configure(sealed) })
	out, err := n.command("keys", "rotate", "--revoke-current").CombinedOutput()
	Must(t, err)
	Contains(t, string(out), "default.pem", "delete it")
	n.awaitLog("a revoked key's file is still in place")
	n.stop()
	Must(t, os.Remove(n.path("data/ams.db")))
	n.configure()
	n.commandsRefuseKeyOf(leaked)
	n.amsFails("revoked", "serve")
}

func TestRevocationReachesEveryCopyOfAKeyFile(t *testing.T) {
	withAndWithoutRotation(t, func(t *testing.T, rotation string) {
		settings := []string{"redis.url: " + StartRedis(t).URL(), rotation, "keys: [{file: keys/a.pem}]"}
		a, running, stopped := newNode(t, settings...), newNode(t), newNode(t)
		a.ams("keys", "generate", a.path("keys/a.pem"))
		for _, n := range []*node{running, stopped} {
			n.issuer = a.issuer
			n.configure(settings...)
			n.write("keys/a.pem", read(t, a.path("keys/a.pem")))
			n.write("keys/default.pem", read(t, a.path("keys/a.pem")))
		}
		running.start()
		running.addUsers()
		leaked := running.token(alice)
		a.ams("keys", "rotate", "--revoke-current")
		running.refusesKeyOf(leaked)
		stopped.commandsRefuseKeyOf(leaked)
		stopped.process = launch(t, stopped.command("serve"))
		stopped.awaitLog("serving")
		stopped.refusesKeyOf(leaked)
		for _, n := range []*node{a, running, stopped} {
			Eventually(t, "the files are set aside", func() bool { return !n.has("keys/a.pem") && !n.has("keys/default.pem") })
		}
		if rotation != "" {
			running.stop()
			running.start() // although the list names a file that is gone
			running.query(alice, running.token(alice)).want(ok)
		}
	})
}

func TestRevokeAllTakesAFirstKeyThatIsNoLongerListed(t *testing.T) {
	withAndWithoutRotation(t, func(t *testing.T, rotation string) {
		n := startNode(t)
		n.stop()
		n.ams("keys", "generate", n.path("b.pem"))
		n.configure(rotation, "keys: [{file: b.pem}]")
		n.ams("keys", "rotate", "--revoke-all")
		Equal(t, "a file is left", n.has("keys/default.pem") || n.has("b.pem"), false)
	})
}

func TestFirstReleaseFindsNoRevokedKey(t *testing.T) {
	t.Parallel()
	first := releases[0].binary(t)
	n := startNode(t)
	leaked := n.token(alice)
	n.reloaded("ams_reloads_total", func() { n.configure(sealed) })
	n.ams("keys", "rotate", "--revoke-current")
	n.stop()
	n.configure()
	n.binary = first
	n.start()
	n.query(alice, leaked).want(invalidToken)
	n.query(alice, n.token(alice)).want(ok)
}

func TestGoingBackAsThePageSaysRevivesNoToken(t *testing.T) {
	withAndWithoutRotation(t, func(t *testing.T, rotation string) {
		first := releases[0].binary(t)
		n := startNode(t)
		deleted := n.token(alice)
		n.del(alice, deleted).want(ok)
		n.stop()
		Must(t, os.RemoveAll(n.path("data")))
		n.configure(rotation)
		n.start()
		n.addUsers()
		n.stop()
		n.configure()

		n.binary = first
		n.start()
		Equal(t, "without the advice", n.auth(deleted, "").status, http.StatusOK)
		n.stop()

		_, section, _ := strings.Cut(read(t, root+"/docs/upgrading.md"), "\n## Going back\n")
		commands := captures("(?m)^ +ams (.+)", section)
		Equal(t, "commands on the page", len(commands), 1)
		n.binary = binary
		n.ams(strings.Fields(commands[0])...)
		n.binary = first
		n.start()
		n.query(alice, deleted).want(invalidToken)
		n.query(alice, n.token(alice)).want(ok)
	})
}
