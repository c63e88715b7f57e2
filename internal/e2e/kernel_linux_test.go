package e2e

import (
	"errors"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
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

func TestBackupOfRootStaysRoots(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("only root can give a file away")
	}
	const nobody = 65534
	n := startNode(t)
	n.write("theirs/planted", "")
	Must(t, errors.Join(os.Chown(n.path("theirs"), nobody, nobody), os.Chown(n.path("theirs/planted"), nobody, nobody)))
	for _, name := range []string{"theirs/new", "theirs/planted"} {
		n.ams("backup", n.path(name))
		var stat unix.Stat_t
		Must(t, unix.Stat(n.path(name), &stat))
		Equal(t, "owner and mode of "+name, [2]uint32{stat.Uid, stat.Mode & 0o777}, [2]uint32{0, 0o600})
	}
}

func TestRotationWhereTheSettingsAreAMountOfTheirOwn(t *testing.T) {
	t.Parallel()
	unshare, n := Program(t, "unshare"), startNode(t)
	if exec.Command(unshare, "-rm", "true").Run() != nil {
		t.Skip("this user cannot make a mount namespace")
	}
	leaked := n.token(alice)
	_, err := run(exec.Command(unshare, "-rm", "sh", "-c", `mount --bind "$1" "$1" && "$0" keys rotate --revoke-current --config "$1"`, binary, n.path("config.yaml")))
	Must(t, err)
	n.awaitRefusal(leaked, "")
	n.query(alice, n.token(alice)).want(ok)
}
