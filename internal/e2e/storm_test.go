//go:build unix

package e2e

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"os"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// helloOnly is a connection that records the TLS hello written to it.
type helloOnly struct {
	net.Conn
	hello []byte
}

func (c *helloOnly) Write(p []byte) (int, error) {
	c.hello = append(c.hello, p...)
	return 0, io.ErrShortWrite
}

func TestAStormIsTurnedAwayAndCountedWhileServicesGoOn(t *testing.T) {
	n := newNode(t, withTLS)
	n.useTLS(Certificate(t, n.dir, true))
	cmd := n.command("serve")
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1")
	n.startWith(cmd)
	n.addUsers()
	token, agent := n.token(alice), n.startAgent()
	Equal(t, "turned away while calm", n.metric("ams_turned_away_total"), 0)

	// A hello costs this test far less than its answer costs the node.
	var recorder helloOnly
	_ = tls.Client(&recorder, &tls.Config{InsecureSkipVerify: true, MaxVersion: tls.VersionTLS12}).Handshake()
	stop := keepBusy(t, 1500, func(int) {
		if conn, err := net.Dial("tcp", n.listen); err == nil {
			_, _ = conn.Write(recorder.hello)
			_, _ = conn.Read(make([]byte, 1))
			_ = conn.Close()
		}
	})
	Eventually(t, "some are turned away", func() bool { return n.metric("ams_turned_away_total") > 0 })
	Equal(t, "the internal probe", n.do(http.MethodGet, n.internal+"/readyz", "").status, http.StatusOK)
	n.admin(http.MethodPost, "/v1/revoke", "token="+token)
	agent.awaitRefusal(token, "")
	stop()

	n.awaitLog("turning away new connections")
	n.client.CloseIdleConnections()
	n.token(alice)
}
