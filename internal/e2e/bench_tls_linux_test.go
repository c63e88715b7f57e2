package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// exactCPUTime sums a process's threads, in nanoseconds and not in the ticks of cpuTime.
func exactCPUTime(b *testing.B, pid int) (total time.Duration) {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	Must(b, err)
	for _, thread := range threads {
		var ran time.Duration
		_, err := fmt.Sscan(read(b, fmt.Sprintf("/proc/%d/task/%s/schedstat", pid, thread.Name())), &ran)
		Must(b, err)
		total += ran
	}
	return total
}

// reconnect makes each request on a connection of its own, as the app does. wrk cannot turn resumption
// off, so the client is Go's. Since that is the slower side, the rate is per second of the server's CPU time.
func (l *load) reconnect(b *testing.B, version uint16, resume bool) {
	const clients, each = 16, 60
	u, err := url.Parse(l.url)
	Must(b, err)
	var next atomic.Int64
	next.Store(int64(len(l.rates) * clients * each))
	cpu := exactCPUTime(b, l.pid)
	Together(clients, func(int) {
		config := &tls.Config{InsecureSkipVerify: true, MaxVersion: version, CurvePreferences: []tls.CurveID{tls.X25519, tls.CurveP256}}
		if resume {
			config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		}
		for i := 0; i < each && !b.Failed(); i++ {
			conn, err := tls.Dial("tcp", u.Host, config)
			if err != nil {
				b.Error(err)
				return
			}
			fmt.Fprint(conn, strings.Replace(l.request(int(next.Add(1))), "\r\n", "\r\nConnection: close\r\n", 1))
			answer, err := io.ReadAll(conn)
			if resumed := conn.ConnectionState().DidResume; err != nil || !strings.Contains(string(answer), l.expect) || resumed != (resume && i > 0) {
				b.Errorf("%s: error %v, resumed %t: %s", l.name, err, resumed, answer)
			}
			_ = conn.Close()
		}
	})
	l.rates = append(l.rates, clients*each/(exactCPUTime(b, l.pid)-cpu).Seconds())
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

func tlsLoad(b *testing.B, name string, rsa bool) (l *load, dir string) {
	dir = b.TempDir()
	Certificate(b, dir, rsa)
	n := benchNode(b, "ES256", fmt.Sprintf("tls: {cert_file: %s/cert.pem, key_file: %[1]s/key.pem}", dir))
	n.startPinned(b)
	return n.load(name, addRequest), dir
}

func BenchmarkNewTLSConnections(b *testing.B) {
	ec, dir := tlsLoad(b, "AMS", false)
	rsa, _ := tlsLoad(b, "AMS with RSA 2048", true)
	pinLoad(b)
	others := []*load{nginxLoad(b, dir), rsa}
	if *peerTLS != "" && *peerPID != 0 {
		others = append(others, peerLoad(b, *peerTLS))
	}
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		resumed := *ec
		resumed.name = "AMS, resumed"
		loads := append([]*load{ec, &resumed}, others...)
		for _, l := range loads {
			l.reconnect(b, version, l == &resumed)
			l.rates = nil
		}
		for range *rounds {
			for _, l := range loads {
				l.reconnect(b, version, l == &resumed)
			}
		}
		fmt.Printf("\n%-34s server's µs\n", tls.VersionName(version))
		for _, l := range loads {
			fmt.Printf("%-34s %11.0f\n", l.name, 1e6/median(l.rates))
		}
		for _, l := range others {
			printRatio(ec, l)
		}
	}
}
