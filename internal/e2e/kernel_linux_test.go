package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/wonlycloud/ams/internal/testkit"
)

func TestDiskThatRefusesWrites(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	token := n.token(alice)
	limitFiles := func(bytes uint64) {
		Must(t, unix.Prlimit(n.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	limitFiles(0)
	for range 2 {
		n.del(alice, token).want(unavailable, "store")
	}
	n.set(alice, "lock", grant(bob, "read")).want(unavailable)
	Equal(t, "revoking", n.asService("ums", http.MethodPost, "/v1/revoke", "token="+token).status, http.StatusServiceUnavailable)
	n.query(alice, n.token(alice)).want(ok)
	Equal(t, "failures", n.metric("ams_store_failures_total"), 4)

	limitFiles(unix.RLIM_INFINITY)
	n.del(alice, token).want(ok)
	n.kill()
	n.start()
	n.query(alice, token).want(gone)
}

func TestSettingsThatAreStillBeingWrittenWait(t *testing.T) {
	t.Parallel()
	n := startNode(t, "token.audience: first")
	half, rest, _ := strings.Cut(n.settings("token.audience: second"), "token.audience")
	f, err := os.Create(n.path("config.yaml"))
	Must(t, err)
	_, err = f.WriteString(half)
	Must(t, err)
	n.awaitLog("still open for writing")
	Contains(t, n.introspect(n.token(alice)), `"aud":"first"`)
	n.reloaded("ams_reloads_total", func() {
		_, err = f.WriteString("token.audience" + rest)
		Must(t, err)
		Must(t, f.Close())
	})
	Contains(t, n.introspect(n.token(alice)), `"aud":"second"`)
}
