//go:build unix

package e2e

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// bareCheck returns the status for the request of HAProxy's "option httpchk".
func bareCheck(t *testing.T, base string) int {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(base, "http://"))
	Must(t, err)
	defer conn.Close()
	Must(t, conn.SetDeadline(time.Now().Add(Patience)))
	fmt.Fprint(conn, "OPTIONS / HTTP/1.0\r\n\r\n")
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	Must(t, err)
	defer resp.Body.Close()
	return resp.StatusCode
}

func TestHealthChecksTakeOptionsAndHead(t *testing.T) {
	t.Parallel()
	redis := StartRedis(t)
	n := startCluster(t, 1, "redis.url: "+redis.URL(), "redis.max_staleness: 2s").nodes[0]
	agent := n.startAgent("--max-staleness", "3s")
	check := func(ready int) {
		t.Helper()
		for _, base := range []string{n.public, n.internal, agent.internal} {
			Equal(t, "OPTIONS "+base, bareCheck(t, base), ready)
			Equal(t, "OPTIONS / in HTTP/1.1", n.do(http.MethodOptions, base+"/", "").status, ready)
			for _, method := range []string{http.MethodOptions, http.MethodHead} {
				Equal(t, method+" "+base+"/readyz", n.do(method, base+"/readyz", "").status, ready)
				Equal(t, method+" "+base+"/healthz", n.do(method, base+"/healthz", "").status, http.StatusOK)
			}
		}
	}
	check(http.StatusOK)
	n.addUsers()
	n.token(alice)
	Equal(t, "GET /", n.do(http.MethodGet, n.public+"/", "").status, http.StatusMethodNotAllowed)
	for _, base := range []string{n.internal, agent.internal} {
		Equal(t, "POST "+base, n.do(http.MethodPost, base+"/", "{}").status, http.StatusNotFound)
	}

	redis.Kill()
	n.awaitReady(http.StatusServiceUnavailable)
	agent.awaitReady(http.StatusServiceUnavailable)
	check(http.StatusServiceUnavailable)
	for _, route := range []string{"GET /v1/users/" + alice, "GET /v1/acl/" + alice, "DELETE /v1/acl/" + alice + "?resource=lock&guest=all"} {
		method, path, _ := strings.Cut(route, " ")
		Equal(t, route+" while stale", n.asService("ums", method, path, "").status, http.StatusServiceUnavailable)
	}
}

func TestHAProxyPassesItsDefaultCheck(t *testing.T) {
	t.Parallel()
	haproxy, n := Program(t, "haproxy"), startNode(t)
	n.write("haproxy.cfg", fmt.Sprintf("defaults\n mode http\n timeout connect 5s\n timeout client 5s\n timeout server 5s\n"+
		"listen ams\n bind %s\n option httpchk\n option log-health-checks\n server a %s check inter 1s\n", Address(t), n.listen))
	launch(t, exec.Command(haproxy, "-db", "-n", "100", "-f", n.path("haproxy.cfg"))).awaitLog("Layer7 check passed, code: 200")
}
