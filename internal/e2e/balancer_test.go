//go:build unix

package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/verifier"
)

// startBalancer puts HAProxy in front of nodes, and returns its address. It tries nothing twice,
// so it hides no failure, and it takes up to 1 s to see that a node is not ready.
func startBalancer(t *testing.T, mode, serverOptions string, nodes ...*node) string {
	g := &gateway{node: newNode(t), address: Address(t)}
	text := fmt.Sprintf("listen ams\n bind %s\n mode %s\n balance roundrobin\n retries 0\n option httpchk GET /readyz\n"+
		" timeout connect 10s\n timeout client 30s\n timeout server 30s\n timeout check 10s\n", g.address, mode)
	for i, n := range nodes {
		text += fmt.Sprintf(" server node%d %s check inter 500ms fall 2 rise 1 %s\n", i, n.listen, serverOptions)
	}
	g.write("haproxy.cfg", text)
	g.serve(exec.Command(Program(t, "haproxy"), "-db", "-n", "100", "-f", g.path("haproxy.cfg")))
	return g.address
}

func getsAToken(client *http.Client, address string) bool {
	resp, err := client.Post("http://"+address, "application/json", strings.NewReader(envelope("TOKEN_ADD", alice, Secret(alice), `"attitude":"read"`)))
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return err == nil && strings.Contains(string(body), `"token":"`)
}

// failuresOfARestart restarts each of two nodes behind HAProxy, and counts the failed requests
// on new connections and on kept ones.
func failuresOfARestart(t *testing.T, mode, delay string) (onNew, onKept int64) {
	Program(t, "haproxy")
	nodes := []*node{startNode(t, noLimits, "shutdown_delay: "+delay), startNode(t, noLimits, "shutdown_delay: "+delay)}
	address := startBalancer(t, mode, "", nodes...)
	var sent, failed [2]atomic.Int64
	apps := make([]*http.Client, 16)
	for i := range apps {
		apps[i] = &http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: i%2 == 0}}
		defer apps[i].CloseIdleConnections()
	}
	stop := keepBusy(t, len(apps), func(i int) {
		if sent[i%2].Add(1); !getsAToken(apps[i], address) {
			failed[i%2].Add(1)
		}
		time.Sleep(30 * time.Millisecond)
	})
	for _, n := range nodes {
		n.awaitLog("token_issued")
	}
	for _, n := range nodes {
		n.stop()
		time.Sleep(300 * time.Millisecond)
		n.start()
		n.awaitLog("token_issued")
	}
	stop()
	t.Logf("failed: %d of %d on new connections, %d of %d on kept ones", failed[0].Load(), sent[0].Load(), failed[1].Load(), sent[1].Load())
	return failed[0].Load(), failed[1].Load()
}

func TestRollingRestartBehindHAProxy(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"http", "tcp"} {
		t.Run(mode+" without a delay", func(t *testing.T) {
			t.Parallel()
			onNew, onKept := failuresOfARestart(t, mode, "0s")
			Equal(t, "some fail on new connections", onNew > 0, true)
			Equal(t, "some fail on kept connections", onKept > 0, true)
		})
		t.Run(mode+" with a delay", func(t *testing.T) {
			t.Parallel()
			onNew, onKept := failuresOfARestart(t, mode, "3s")
			Equal(t, "failures on new connections", onNew, 0)
			Equal(t, "failures on kept connections", onKept, 0)
		})
	}
}

func TestLeavingNodeServesUntilASecondSignal(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.reloaded("ams_reloads_total", func() { n.configure("shutdown_delay: 2m") })
	follower := n.follower()
	n.signal(syscall.SIGTERM)
	n.awaitReady(http.StatusServiceUnavailable)
	Contains(t, n.do(http.MethodGet, n.public+"/readyz", "").body, "shutting down")
	Equal(t, "/healthz", n.do(http.MethodGet, n.public+"/healthz", "").status, http.StatusOK)
	Contains(t, answerTo(t, dial(t, n.listen, "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")), "Connection: close")

	token := n.token(alice)
	awaitVerdict(t, follower, token, nil)
	n.del(alice, token).want(ok)
	n.query(alice, token).want(gone)
	Eventually(t, "the follower hears of the deletion", func() bool {
		_, err := follower.Verify(t.Context(), token, verifier.Need{})
		return err != nil
	})

	began := time.Now()
	n.stop()
	Equal(t, "the second signal ended the wait", time.Since(began) < Patience, true)
}

func TestStopTimeoutsFitTheLongestDelay(t *testing.T) {
	t.Parallel()
	_, rest, _ := strings.Cut(read(t, root+"/deploy/ams.service"), "\nTimeoutStopSec=")
	seconds, _, _ := strings.Cut(rest, "\n")
	services := readCompose(t).Services
	pod := fmt.Sprint(readManifest(t).pod().GraceSeconds, "s")
	for _, text := range []string{seconds + "s", pod, services["node1"].StopGracePeriod, services["node2"].StopGracePeriod} {
		timeout, err := time.ParseDuration(text)
		Must(t, err)
		newNode(t, "shutdown_delay: "+(timeout-10*time.Second).String()).amsFails("shutdown_delay", "config", "check")
	}
}

// answerTo returns all that comes on a connection until the server closes it.
func answerTo(t *testing.T, conn net.Conn) string {
	t.Helper()
	answer, err := io.ReadAll(conn)
	Must(t, err)
	return string(answer)
}
