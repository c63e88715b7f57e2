package e2e

import (
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// crowd opens silent connections, and returns a function that closes them.
func crowd(t *testing.T, base string, size int) (leave func()) {
	var conns []net.Conn
	for range size {
		c, err := net.Dial("tcp", strings.TrimPrefix(base, "http://"))
		Must(t, err)
		conns = append(conns, c)
	}
	return func() {
		for _, c := range conns {
			_ = c.Close()
		}
	}
}

const outOfFiles = "out of open files"

func TestACrowdLeavesFilesForTheStoreAndTheServices(t *testing.T) {
	t.Parallel()
	redis := StartRedis(t)
	n := startCluster(t, 1, "redis.url: "+redis.URL()).nodes[0]
	n.addUsers()
	token := n.token(alice)
	n.stop()
	n.startWith(exec.Command(Program(t, "sh"), "-c", `ulimit -n 128 && exec "$0" serve --config "$1"`, binary, n.path("config.yaml")))

	leave := crowd(t, n.public, 200)
	n.awaitLog(outOfFiles)
	n.client.CloseIdleConnections()
	Must(t, redis.Client.ClientKillByFilter(t.Context(), "TYPE", "normal").Err())
	Eventually(t, "a removal on new connections to the node and to its store", func() bool {
		return n.asService("ums", http.MethodPost, "/v1/revoke", "token="+token).status == http.StatusOK
	})
	n.awaitRefusal(token, "")
	leave()
	n.token(alice)
	n.stop()
}

// The limit is lowered after the start, so that accepting itself fails.
func TestRunningOutOfFilesStopsNeitherNodeNorAgent(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	token := n.token(alice)
	for _, at := range []*node{n.startAgent(), n} {
		Must(t, unix.Prlimit(at.pid(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 48, Max: 48}, nil))
		leave := crowd(t, at.internal, 100)
		at.awaitLog("too many open files")
		leave()
		at.client.CloseIdleConnections()
		Equal(t, "a check afterwards", at.auth(token, "").status, http.StatusOK)
		at.stop()
	}
}
