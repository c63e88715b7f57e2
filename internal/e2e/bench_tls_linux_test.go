package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// forgetful asks for session tickets, as a phone does, and never uses one.
type forgetful struct{}

func (forgetful) Get(string) (*tls.ClientSessionState, bool) { return nil, false }
func (forgetful) Put(string, *tls.ClientSessionState)        {}

// newcomers is a load that makes each request on a connection of its own, as the app does.
type newcomers struct {
	load
	resume bool
	sent   *atomic.Int64
}

func reconnecting(l *load) *newcomers { return &newcomers{load: *l, sent: new(atomic.Int64)} }

// run uses Go's client, since wrk cannot turn resumption off. That is the slower side, so the rate
// is per second of the server's CPU time.
func (l *newcomers) run(b *testing.B, version uint16, clients int) {
	const connections = 960
	u, err := url.Parse(l.url)
	Must(b, err)
	cpu := cpuTime(b, l.pid)
	Together(clients, func(int) {
		config := &tls.Config{InsecureSkipVerify: true, MaxVersion: version, CurvePreferences: []tls.CurveID{tls.X25519, tls.CurveP256}, ClientSessionCache: forgetful{}}
		if l.resume {
			config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		}
		for i := 0; i < connections/clients && !b.Failed(); i++ {
			conn, err := tls.Dial("tcp", u.Host, config)
			if err != nil {
				b.Error(err)
				return
			}
			fmt.Fprint(conn, strings.Replace(l.request(int(l.sent.Add(1))), "\r\n", "\r\nConnection: close\r\n", 1))
			answer, err := io.ReadAll(conn)
			if resumed := conn.ConnectionState().DidResume; err != nil || !strings.Contains(string(answer), l.expect) || resumed != (l.resume && i > 0) {
				b.Errorf("%s: error %v, resumed %t: %s", l.name, err, resumed, answer)
			}
			_ = conn.Close()
		}
	})
	l.rates = append(l.rates, connections/(cpuTime(b, l.pid)-cpu).Seconds())
}

// nginxLoad is nginx in one process, with a fixed answer and no log.
func nginxLoad(b *testing.B, dir string) *load {
	address := Address(b)
	Must(b, os.WriteFile(dir+"/nginx.conf", fmt.Appendf(nil, `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
		http { access_log off; server { listen %s ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.2 TLSv1.3; return 200 %s; } }`,
		address, success), 0o600))
	p := launch(b, pinned(b, Program(b, "nginx"), "-p", dir, "-c", dir+"/nginx.conf"))
	Eventually(b, "nginx listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return &load{name: "nginx", url: "https://" + address, pid: p.pid(), request: addRequest, expect: success}
}

// tlsLoad returns a node that all users have signed in to, as in the other benchmarks.
func tlsLoad(b *testing.B, name string, rsa bool, settings ...string) (l *newcomers, dir string) {
	dir = b.TempDir()
	Certificate(b, dir, rsa)
	n := benchNode(b, "ES256", append(settings, fmt.Sprintf("tls: {cert_file: %s/cert.pem, key_file: %[1]s/key.pem}", dir))...)
	n.startPinned(b)
	n.public = "https://" + n.listen
	n.load(name, addRequest).run(b, 3)
	return reconnecting(n.load(name, addRequest)), dir
}

func BenchmarkNewTLSConnections(b *testing.B) {
	ec, dir := tlsLoad(b, "AMS", false)
	uncached, _ := tlsLoad(b, "AMS, user not cached", false, "cached_users: 1000")
	rsa, _ := tlsLoad(b, "AMS with RSA 2048", true)
	resumed := *ec
	resumed.name, resumed.resume = "AMS, resumed", true
	pinLoad(b)
	others := []*newcomers{reconnecting(nginxLoad(b, dir))}
	if *peerTLS != "" && *peerPID != 0 {
		others = append(others, reconnecting(peerLoad(b, *peerTLS)))
	}
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		compareConnections(b, version, 16, slices.Concat([]*newcomers{ec}, others, []*newcomers{uncached, &resumed, rsa}))
		compareConnections(b, version, 1, slices.Concat([]*newcomers{ec}, others)) // a server that is idle in between
	}
}

// compareConnections runs the loads in turn, and prints how the first compares with the rest.
func compareConnections(b *testing.B, version uint16, clients int, loads []*newcomers) {
	for _, l := range loads {
		l.run(b, version, clients)
		l.rates = nil
	}
	for range *rounds {
		for _, l := range loads {
			l.run(b, version, clients)
		}
	}
	fmt.Printf("\n%-34s server's µs\n", fmt.Sprintf("%s, %d at a time", tls.VersionName(version), clients))
	for _, l := range loads {
		fmt.Printf("%-34s %11.0f\n", l.name, 1e6/median(l.rates))
	}
	for _, l := range loads[1:] {
		printRatio(&loads[0].load, &l.load)
	}
}
