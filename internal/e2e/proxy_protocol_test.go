//go:build unix

package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

const (
	withProxyProtocol = "proxy_protocol: true\ntrusted_proxies: [127.0.0.1]"

	proxyV1        = "PROXY TCP4 192.0.2.1 127.0.0.1 4000 443\r\n"
	proxySignature = "\r\n\r\n\x00\r\nQUIT\n"
	proxyAddresses = "\x00\x0c\xc0\x00\x02\x02\x7f\x00\x00\x01\x0f\xa0\x01\xbb" // from 192.0.2.2
	proxyV2        = proxySignature + "\x21\x11" + proxyAddresses
	healthRequest  = "GET /healthz HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
)

// dialAsStranger connects from 127.0.0.7, which not every system has.
func dialAsStranger(t *testing.T, address string) net.Conn {
	const from = "127.0.0.7"
	t.Helper()
	probe, err := net.Listen("tcp", from+":0")
	if err != nil {
		Missing(t, "the loopback address "+from)
	}
	Must(t, probe.Close())
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp", address)
	Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	Must(t, conn.SetDeadline(time.Now().Add(Patience)))
	return conn
}

var refusedAddress = regexp.MustCompile(`"sign_in_refused".*"address":"([^"]*)"`)

// addressOf returns whom the node takes a connection for, whose request claims to be from 203.0.113.9.
func (n *node) addressOf(t *testing.T, conn net.Conn) string {
	t.Helper()
	lines := func() [][]string { return refusedAddress.FindAllStringSubmatch(n.log.String(), -1) }
	before := len(lines())
	body := envelope("TOKEN_ADD", fmt.Sprintf("1370000%04d", before), "wrong", `"attitude":"read"`)
	fmt.Fprintf(conn, "POST / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 203.0.113.9\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
	Contains(t, answerTo(t, conn), `"http_code":"401"`)
	Eventually(t, "the refusal is logged", func() bool { return len(lines()) > before })
	return lines()[before][1]
}

// eachTransport runs a test without and with TLS. secure adds the client's side, if there is one.
func eachTransport(t *testing.T, test func(t *testing.T, n *node, secure func(net.Conn) net.Conn)) {
	t.Run("plain", func(t *testing.T) {
		t.Parallel()
		test(t, startNode(t, withProxyProtocol), func(c net.Conn) net.Conn { return c })
	})
	t.Run("TLS", func(t *testing.T) {
		t.Parallel()
		n := newNode(t, withProxyProtocol, withTLS)
		roots := Certificate(t, n.dir, false)
		n.useTLS(roots)
		n.start()
		n.addUsers()
		test(t, n, func(c net.Conn) net.Conn { return tls.Client(c, &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"}) })
	})
}

func TestProxyProtocolBehindHAProxy(t *testing.T) {
	t.Parallel()
	Program(t, "haproxy")
	eachTransport(t, func(t *testing.T, n *node, secure func(net.Conn) net.Conn) {
		for _, options := range []string{"send-proxy", "send-proxy-v2"} {
			if strings.HasPrefix(n.public, "https") {
				options += " check-ssl verify none"
			}
			address := startBalancer(t, "tcp", options, n)
			time.Sleep(1200 * time.Millisecond) // failed checks would have taken the node out
			Equal(t, options, n.addressOf(t, secure(dialAsStranger(t, address))), "127.0.0.7")
			Equal(t, "a client with a trusted address", n.addressOf(t, secure(dial(t, address, ""))), "127.0.0.1")
			for _, second := range []string{proxyV1, proxyV2} {
				Contains(t, answerTo(t, dial(t, address, second+healthRequest)), "HTTP/1.1 400")
			}
		}
		Equal(t, "a check was refused", strings.Contains(n.log.String(), "refused a PROXY header"), false)
	})
}

func TestProxyHeaders(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(t *testing.T, n *node, secure func(net.Conn) net.Conn) {
		for header, want := range map[string]string{
			"":      "203.0.113.9", // an HTTP proxy
			proxyV1: "192.0.2.1",
			proxyV2: "192.0.2.2",
			"PROXY TCP6 2001:db8::1 ::1 4000 443\r\n":      "2001:db8::1",
			"PROXY TCP6 ::ffff:192.0.2.3 ::1 4000 443\r\n": "192.0.2.3",
			"PROXY UNKNOWN\r\n":                            "127.0.0.1",
			proxySignature + "\x20\x00\x00\x00":            "127.0.0.1", // LOCAL
			proxySignature + "\x20\x11" + proxyAddresses:   "127.0.0.1", // LOCAL, with addresses
			proxySignature + "\x21\x12" + proxyAddresses:   "127.0.0.1", // UDP
			proxySignature + "\x21\x11\x08\x0f" + proxyAddresses[2:] + "\x04\x08\x00" + strings.Repeat("\x00", 2048): "192.0.2.2",
		} {
			Equal(t, fmt.Sprintf("%.60q", header), n.addressOf(t, secure(dial(t, n.listen, header))), want)
		}
		for header, want := range map[string]string{proxyV1: "192.0.2.1", proxyV2: "192.0.2.2"} {
			conn := dial(t, n.listen, "")
			for i := range len(header) {
				fmt.Fprint(conn, header[i:i+1])
				time.Sleep(2 * time.Millisecond)
			}
			Equal(t, "a header in pieces", n.addressOf(t, secure(conn)), want)

			stranger := dialAsStranger(t, n.listen)
			fmt.Fprint(stranger, header+healthRequest)
			Contains(t, answerTo(t, stranger), "HTTP/1.1 400", "trusted_proxies")
			Contains(t, answerTo(t, dial(t, n.internal, header+healthRequest)), "HTTP/1.1 400")
		}
		n.awaitLog(`"refused a PROXY header","peer":"127.0.0.7"`)
		Equal(t, "a stranger without a header", n.addressOf(t, secure(dialAsStranger(t, n.listen))), "127.0.0.7")
		for _, bad := range []string{"PROXY TCP4 nobody\r\n", "PROXY " + strings.Repeat("1", 200), proxySignature + "\x21\x11\xff\xff"} {
			Contains(t, answerTo(t, dial(t, n.listen, bad+healthRequest)), "HTTP/1.1 400", "malformed")
		}
		Equal(t, "a large body", n.do(http.MethodPost, n.public+"/", strings.Repeat(" ", 2<<20)).status, http.StatusRequestEntityTooLarge)
	})
}

func TestSlowProxyHeadersTimeOutAndHoldUpNobody(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(t *testing.T, n *node, secure func(net.Conn) net.Conn) {
		starts := []string{"", proxyV1[:3], proxyV1[:20], proxyV2[:8], proxyV2[:20], proxyV1, proxyV2}
		began := time.Now()
		var slow []net.Conn
		for _, start := range starts {
			slow = append(slow, dial(t, n.listen, start))
		}
		slow = append(slow, secure(dial(t, n.listen, proxyV1)))
		fmt.Fprint(slow[len(starts)], "POST / HTTP/1.1\r\n")
		Equal(t, "another client", n.addressOf(t, secure(dial(t, n.listen, proxyV1))), "192.0.2.1")
		Equal(t, "it came before the timeout", time.Since(began) < 9*time.Second, true)
		for _, conn := range slow {
			_, err := io.ReadAll(conn)
			Must(t, err)
		}

		for _, start := range starts {
			dial(t, n.listen, start)
		}
		n.token(alice)
		n.stop()
		Equal(t, "the shutdown waited for them", strings.Contains(n.log.String(), "unfinished"), false)
	})
}

func TestProxyProtocolReloads(t *testing.T) {
	t.Parallel()
	n := startNode(t, "trusted_proxies: [127.0.0.1]")
	refused := func() { Contains(t, answerTo(t, dial(t, n.listen, proxyV1+healthRequest)), "HTTP/1.1 400") }
	refused()
	n.reloaded("ams_reloads_total", func() { n.configure(withProxyProtocol) })
	Equal(t, "turned on", n.addressOf(t, dial(t, n.listen, proxyV1)), "192.0.2.1")

	n.reloaded("ams_reloads_total", func() { n.configure("proxy_protocol: true", "trusted_proxies: [127.0.0.7]") })
	refused()
	conn := dialAsStranger(t, n.listen)
	fmt.Fprint(conn, proxyV2)
	Equal(t, "the new balancer", n.addressOf(t, conn), "192.0.2.2")

	newNode(t, "proxy_protocol: true").amsFails("needs trusted_proxies", "config", "check")
}

// Such a balancer connects from the client's address, which HAProxy does here by "source".
func TestBalancerThatKeepsTheClientsAddress(t *testing.T) {
	t.Parallel()
	Program(t, "haproxy")
	eachTransport(t, func(t *testing.T, n *node, secure func(net.Conn) net.Conn) {
		for _, header := range []string{"", "send-proxy", "send-proxy-v2"} {
			address := startBalancer(t, "tcp", "no-check source 127.0.0.7 "+header, n)
			Equal(t, "with "+header, n.addressOf(t, secure(dialAsStranger(t, address))), "127.0.0.7")
		}
		const own = "PROXY TCP4 127.0.0.7 127.0.0.1 4000 443\r\n"
		for _, headers := range []string{
			own + proxyV1,
			"PROXY TCP4 127.0.0.1 127.0.0.7 4000 443\r\n",
			"PROXY UNKNOWN\r\n",
		} {
			stranger := dialAsStranger(t, n.listen)
			fmt.Fprint(stranger, headers+healthRequest)
			Contains(t, answerTo(t, stranger), "HTTP/1.1 400")
		}
	})
}
