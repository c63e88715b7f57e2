//go:build unix

package e2e

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

const withTLS = "tls: {cert_file: cert.pem, key_file: key.pem}"

// exchange makes one request on a new connection, as the app does.
func (n *node) exchange(config *tls.Config, request string) (tls.ConnectionState, string, error) {
	conn, err := tls.Dial("tcp", n.listen, config)
	if err != nil {
		return tls.ConnectionState{}, "", err
	}
	defer conn.Close()
	fmt.Fprint(conn, request)
	answer, err := io.ReadAll(conn)
	return conn.ConnectionState(), string(answer), err
}

func (n *node) handshake(config *tls.Config) (tls.ConnectionState, error) {
	state, _, err := n.exchange(config, "GET /healthz HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")
	return state, err
}

func (n *node) useTLS(roots *x509.CertPool) {
	n.public = "https://" + n.listen
	n.client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
}

func TestTLS(t *testing.T) {
	t.Parallel()
	n := newNode(t, withTLS)
	roots := Certificate(t, n.dir, true)
	n.useTLS(roots)
	n.start()
	n.addUsers()
	n.query(alice, n.token(alice)).want(ok)
	Equal(t, "TLS inside", n.do(http.MethodGet, strings.Replace(n.internal, "http", "https", 1)+"/healthz", "").status, http.StatusOK)
	Contains(t, n.do(http.MethodGet, "http://"+n.listen+"/plain", "").body, "HTTPS")
	Equal(t, "a large body", n.do(http.MethodPost, n.public+"/", strings.Repeat(" ", 2<<20)).status, http.StatusRequestEntityTooLarge)

	resumed := func(config *tls.Config) bool {
		state, err := n.handshake(config)
		Must(t, err)
		return state.DidResume
	}
	client := func(version uint16) *tls.Config {
		return &tls.Config{RootCAs: roots, MinVersion: version, MaxVersion: version, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	}
	_, err := n.handshake(client(tls.VersionTLS10))
	Fails(t, err, "protocol version")
	early := client(tls.VersionTLS13)
	resumed(early)
	n.reloaded("ams_reloads_total", func() { n.configure(withTLS, `tls.min_version: "1.0"`) })
	Equal(t, "resumed after a reload", resumed(early), true)
	for _, version := range []uint16{tls.VersionTLS10, tls.VersionTLS12, tls.VersionTLS13} {
		config := client(version)
		Equal(t, tls.VersionName(version)+": the first connection resumes", resumed(config), false)
		Equal(t, tls.VersionName(version)+": the second resumes", resumed(config), true)
	}

	n.reloaded("ams_reloads_total", func() { n.configure(withTLS, "tls.session_secret: "+strings.Repeat("s3cret-of", 4)) })
	resumed(early)
	n.stop()
	n.start()
	Equal(t, "resumed in another process", resumed(early), true)

	renewed := &tls.Config{RootCAs: Certificate(t, n.dir, false)}
	Eventually(t, "the new certificate", func() bool {
		_, err := n.handshake(renewed)
		return err == nil
	})
	Equal(t, "the certificate runs out within a day", n.metric("ams_certificate_expiry_seconds") <= 86400, true)
}

func dial(t *testing.T, address, text string) net.Conn {
	conn, err := net.Dial("tcp", strings.TrimPrefix(address, "http://"))
	Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	Must(t, conn.SetDeadline(time.Now().Add(Patience)))
	fmt.Fprint(conn, text)
	return conn
}

func TestTrickledRequestTimesOut(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	conn := dial(t, n.listen, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1000\r\n\r\n")
	go func() {
		for range 8 {
			time.Sleep(time.Second)
			fmt.Fprint(conn, " ")
		}
	}()
	line, err := bufio.NewReader(conn).ReadString('\n')
	Must(t, err)
	Contains(t, line, "408")
}

func TestShutdownFinishesRequestsAndWaitsForNobodyElse(t *testing.T) {
	t.Parallel()
	n, ums := startWithUMS(t, "ums.timeout: 30s")
	n.follower()
	silent := dial(t, n.listen, "")
	release, answered := make(chan struct{}), make(chan answer)
	ums.Instead(func(w http.ResponseWriter, r *http.Request) {
		<-release
		Answer(200, `{"UMS":{"header":{"http_code":"200"},"body":{"username":"`+alice+`"}}}`)(w, r)
	})
	go func() { answered <- n.add(alice, "read") }()
	Eventually(t, "the request reaches UMS", func() bool { return ums.Calls.Load() == 1 })
	n.signal(syscall.SIGTERM)
	_, err := io.ReadAll(silent)
	close(release)
	Must(t, err)
	(<-answered).want(ok)
	<-n.exited
	Equal(t, "exit status", n.cmd.ProcessState.ExitCode(), 0)
	Equal(t, "it gave up on a request", strings.Contains(n.log.String(), "unfinished"), false)
	Contains(t, n.log.String(), "token_issued")
}

func TestAppsOneRequestOnEveryTLSVersion(t *testing.T) {
	t.Parallel()
	n := newNode(t, "tls: {cert_file: cert.pem, key_file: key.pem, min_version: '1.0'}")
	roots := Certificate(t, n.dir, false)
	n.useTLS(roots)
	n.start()
	n.addUsers()
	var grants []string
	for i := range 200 {
		grants = append(grants, grant(fmt.Sprint(13000000000+i), "read"))
	}
	n.set(alice, "lock", grants...).want(ok)
	for version := uint16(tls.VersionTLS10); version <= tls.VersionTLS13; version++ {
		// The second answer takes several records.
		for message, fields := range map[string]string{"TOKEN_ADD": `"attitude":"read"`, "ACL_QUERY": `"resource":"lock"`} {
			body := envelope(message, alice, Secret(alice), fields)
			_, answer, err := n.exchange(&tls.Config{RootCAs: roots, MinVersion: version, MaxVersion: version},
				fmt.Sprintf("POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(body), body))
			Must(t, err)
			Contains(t, answer, "RETURN_SUCCESS_OK_STRING")
			Equal(t, "the answer is whole", strings.HasSuffix(answer, "}}}"), true)
		}
	}
}
