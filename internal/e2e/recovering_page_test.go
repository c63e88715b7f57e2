//go:build unix

package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/jwtutil"
)

// recipe returns the commands under a heading of docs/recovering.md, to be run in the node's folder.
func (n *node) recipe(heading, url string) *exec.Cmd {
	_, section, _ := strings.Cut(read(n.t, root+"/docs/recovering.md"), "# "+heading+"\n")
	cmd := exec.Command("sh", "-ec", captures("(?s)```sh\n(.*?)```", section)[0])
	cmd.Dir = n.dir
	cmd.Env = append(os.Environ(), "URL="+url, "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"))
	return cmd
}

func (n *node) followRecipe(heading, url string) {
	n.t.Helper()
	_, err := run(n.recipe(heading, url))
	Must(n.t, err)
}

func TestRecoveringPage(t *testing.T) {
	t.Parallel()
	Program(t, "pg_restore")
	Program(t, "openssl")
	prepare := func(pg *PostgresServer) *node {
		n := newNode(t, "postgres.url_file: postgres.url", "key_rotation.seal_secret_file: seal.secret", noLimits)
		n.write("postgres.url", pg.URL())
		n.write("seal.secret", sealSecret)
		return n
	}
	pg := StartPostgres(t)
	n := prepare(pg)
	n.start()
	r := n.prepareRemovals()
	dump, base := pg.Dump(), pg.Copy()
	n.write("ams.dump", read(t, dump))
	n.ams("backup", n.path("ams.backup"))
	r.removeAll(n)
	recovers := func(heading string, server *PostgresServer) {
		t.Helper()
		before := n.metric("ams_revocations_written_back_total")
		n.followRecipe(heading, server.URL())
		Eventually(t, heading+": the write-back", func() bool { return n.metric("ams_revocations_written_back_total") > before })
		Eventually(t, heading+": the status is ok", func() bool {
			out, _ := run(n.recipe("Recovering", ""))
			return strings.HasSuffix(out, "\nok")
		})
		n.awaitWrite()
		r.hold(n)
	}

	recovers("A dump", pg)
	pg.Kill()
	base.Recover()
	recovers("A point in time", base)
	pg = StartPostgres(t)
	base.Kill()
	recovers("A dump", pg)
	n.query(alice, r.live).want(ok)

	pg.Kill()
	pg = StartPostgres(t)
	n.write("postgres.url", pg.URL())
	recovers("A lost machine", pg)

	copied := StartPostgres(t)
	Must(t, copied.RestoreDump(pg.Dump()))
	staging := prepare(copied)
	staging.followRecipe("A staging copy", "")
	staging.start()
	Equal(t, "staging has production's key", strings.Contains(staging.jwks(), jwtutil.KeyID(n.token(alice))), false)
	Equal(t, "staging's token in production", n.auth(staging.token(alice), "").status, http.StatusUnauthorized)
	r.hold(n)
}
