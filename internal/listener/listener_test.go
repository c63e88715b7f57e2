package listener

import (
	"crypto/tls"
	"io"
	"net"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// echoServer speaks TLS with one turn and a queue of one, and sends back what it gets.
type echoServer struct {
	*Listener
	turnedAway atomic.Int64
}

func startEcho(t *testing.T, maxWait time.Duration) *echoServer {
	dir := t.TempDir()
	Certificate(t, dir, false)
	certificate, err := tls.LoadX509KeyPair(filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem"))
	Must(t, err)
	var secure TLS
	secure.Set(certificate, tls.VersionTLS12, nil)
	l, err := Listen(t.Context(), "127.0.0.1:0", &secure, false)
	Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	s := &echoServer{Listener: l}
	l.handshakes = &turns{running: make(chan struct{}, 1), maxWaiting: 1, maxWait: maxWait}
	l.handshakes.turnedAway = func() { s.turnedAway.Add(1) }
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go func() {
				_, _ = io.Copy(c, c)
				_ = c.Close()
			}()
		}
	}()
	return s
}

func (s *echoServer) dial(t *testing.T) net.Conn {
	c, err := net.Dial("tcp", s.Addr().String())
	Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	Must(t, c.SetDeadline(time.Now().Add(Patience)))
	return c
}

func handshake(c net.Conn, version uint16, curves ...tls.CurveID) (tls.ConnectionState, error) {
	client := tls.Client(c, &tls.Config{InsecureSkipVerify: true, MaxVersion: version, CurvePreferences: curves})
	err := client.Handshake()
	return client.ConnectionState(), err
}

func TestTLS12PrefersP256AndEveryClientConnects(t *testing.T) {
	s := startEcho(t, Patience)
	both := []tls.CurveID{tls.X25519, tls.CurveP256}
	for _, c := range []struct {
		name    string
		version uint16
		offers  []tls.CurveID
		want    tls.CurveID
	}{
		{"TLS 1.2 with both", tls.VersionTLS12, both, tls.CurveP256},
		{"TLS 1.2 with X25519", tls.VersionTLS12, both[:1], tls.X25519},
		{"TLS 1.2 with P-384", tls.VersionTLS12, []tls.CurveID{tls.CurveP384}, tls.CurveP384},
		{"TLS 1.3 with both", tls.VersionTLS13, both, tls.X25519},
	} {
		state, err := handshake(s.dial(t), c.version, c.offers...)
		Must(t, err)
		Equal(t, c.name, state.CurveID, c.want)
		Equal(t, c.name+" needed a second hello", state.HelloRetryRequest, false)
	}
}

func TestAHandshakeWaitsItsTurnAndAFullQueueRefuses(t *testing.T) {
	s := startEcho(t, Patience)
	s.handshakes.enter()
	queued, result := s.dial(t), make(chan error)
	go func() {
		_, err := handshake(queued, tls.VersionTLS13)
		result <- err
	}()
	Eventually(t, "one waits", func() bool { return s.handshakes.waiting.Load() == 1 })
	_, err := handshake(s.dial(t), tls.VersionTLS12)
	Fails(t, err, "remote error")
	s.handshakes.leave()
	Must(t, <-result)
	Equal(t, "turned away", s.turnedAway.Load(), 1)
}

func TestAHandshakeThatWaitsTooLongIsRefused(t *testing.T) {
	s := startEcho(t, time.Millisecond)
	s.handshakes.enter()
	_, err := handshake(s.dial(t), tls.VersionTLS13)
	Fails(t, err, "remote error")
	Equal(t, "turned away", s.turnedAway.Load(), 1)
	s.handshakes.leave()
	_, err = handshake(s.dial(t), tls.VersionTLS13)
	Must(t, err)
}

// stalling sends only the first bytes of its first write, or all of that for zero, and then nothing.
type stalling struct {
	net.Conn
	bytes int
}

func (s stalling) Write(p []byte) (int, error) {
	if s.bytes > 0 {
		p = p[:s.bytes]
	}
	_, _ = s.Conn.Write(p)
	return 0, io.ErrShortWrite
}

func TestSlowAndSilentClientsHoldNoTurn(t *testing.T) {
	s := startEcho(t, Patience)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		s.dial(t)
		_, _ = handshake(stalling{s.dial(t), 50}, version)
		afterHello := s.dial(t)
		_, _ = handshake(stalling{afterHello, 0}, version)
		_, err := afterHello.Read(make([]byte, 1))
		Must(t, err)

		_, err = handshake(s.dial(t), version)
		Must(t, err)
	}
	Equal(t, "turns in use", len(s.handshakes.running), 0)
	Equal(t, "turned away", s.turnedAway.Load(), 0)
}
