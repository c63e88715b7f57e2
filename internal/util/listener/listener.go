// Package listener accepts the service's connections: it reads PROXY headers, adds TLS, lets a
// refusal reach a client that is still sending, keeps silent connections from holding up a shutdown,
// and spares the processor what it can of each connection's cost.
package listener

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"math"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

const (
	// silenceGrace is how long, at shutdown, a connection has to start its first request.
	silenceGrace  = 300 * time.Millisecond
	deadlineSlack = 500 * time.Millisecond
	drainTime     = time.Second
	drainBytes    = 16 << 20
	// tlsHandshake is the first byte of every TLS connection, and of no HTTP request.
	tlsHandshake = 0x16

	badRequest = "HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n"
	needsTLS   = badRequest + "This port speaks HTTPS.\n"
)

// Listener is a net.Listener.
type Listener struct {
	net.Listener
	// Brief promises that no request keeps the processor for more than a few milliseconds, which makes
	// reading and writing cheaper. Set it before Accept.
	Brief bool

	tls       *tls.Config
	plaintext bool
	closing   context.Context
	close     context.CancelFunc
	crowd     *crowd
	closed    atomic.Bool
	// These are set by Spare.
	most int64
	full func(why error)
	// These are nil where no PROXY header is looked for.
	balancers func() []netip.Prefix
	refused   func(peer netip.Addr, why error)
}

// Listen opens a TCP address. With a TLS config it speaks TLS, and beside it plain HTTP if
// plaintext is set.
func Listen(ctx context.Context, address string, config *tls.Config, plaintext bool) (*Listener, error) {
	// The server's timeouts end dead connections, so keep-alive probes would only cost system calls.
	options := net.ListenConfig{KeepAlive: -1}
	options.SetMultipathTCP(false) // a plain connection would pay for falling back from it
	socket, err := options.Listen(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	l := &Listener{Listener: socket, tls: config, plaintext: plaintext, crowd: newCrowd(), most: math.MaxInt64, full: func(error) {}}
	l.closing, l.close = context.WithCancel(context.WithoutCancel(ctx))
	return l, nil
}

// URL returns the base URL of the listener.
func (l *Listener) URL() string {
	if l.tls != nil {
		return "https://" + l.Addr().String()
	}
	return "http://" + l.Addr().String()
}

// Accept implements net.Listener. The PROXY header and the TLS handshake wait for the first Read.
func (l *Listener) Accept() (net.Conn, error) {
	socket, err := l.accept()
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: socket, listener: l, undecided: l.tls != nil}
	if l.Brief {
		c.Conn = quiet(socket)
	}
	if l.balancers != nil && len(l.balancers()) > 0 {
		c.Conn = &relayed{Conn: c.Conn, listener: l}
	}
	c.spare = context.AfterFunc(l.closing, func() { _ = socket.Close() })
	return c, nil
}

// Close implements net.Listener.
func (l *Listener) Close() error {
	l.closed.Store(true)
	time.AfterFunc(silenceGrace, l.close)
	return l.Listener.Close()
}

type conn struct {
	net.Conn
	listener  *Listener
	undecided bool
	heard     bool
	// answered is set by the first Write, and inStep between a request's two yields: see crowd.
	answered, inStep bool
	// spare takes the connection off the list of those that a shutdown closes.
	spare  func() bool
	secure atomic.Pointer[tls.Conn]
	wire   wire
	drain  atomic.Bool
	closed atomic.Bool

	reading, writing deadline
}

// deadline is set on the socket only before it is needed, and only if it has moved by more than
// deadlineSlack. The server sets three for each request, and each would reschedule a timer.
type deadline struct{ wanted, set time.Time }

func (d *deadline) apply(set func(time.Time) error) {
	if d.wanted.Sub(d.set).Abs() > deadlineSlack {
		d.set = d.wanted
		_ = set(d.wanted) // it fails only on a closed socket, and so will what follows
	}
}

// SetReadDeadline, unlike a socket's, does not affect a Read that is under way.
func (c *conn) SetReadDeadline(t time.Time) error {
	c.reading.wanted = t
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.writing.wanted = t
	return nil
}

func (c *conn) SetDeadline(t time.Time) error {
	c.reading.wanted, c.writing.wanted = t, t
	return nil
}

func (c *conn) stream() net.Conn {
	if secure := c.secure.Load(); secure != nil {
		return secure
	}
	return c.Conn
}

func (c *conn) Read(p []byte) (int, error) {
	c.reading.apply(c.Conn.SetReadDeadline)
	n, err := c.stream().Read(p)
	if c.undecided && n > 0 {
		c.undecided = false
		if p[0] == tlsHandshake {
			// The handshake writes too, within this Read.
			c.writing.wanted = c.reading.wanted
			c.writing.apply(c.Conn.SetWriteDeadline)
			c.wire.Conn, c.wire.first = c.Conn, bytes.Clone(p[:n])
			c.secure.Store(tls.Server(&c.wire, c.listener.tls))
			n, err = c.Read(p)
			c.writing.wanted = time.Time{} // or the answer to a request that timed out could not be sent
			return n, err
		}
		if !c.listener.plaintext {
			_, _ = io.WriteString(c.Conn, needsTLS)
			c.drain.Store(true)
			return 0, io.EOF
		}
	}
	if !c.heard && n > 0 {
		c.heard = true
		c.spare()
	}
	if n > 0 && c.answered && !c.inStep {
		c.inStep = c.listener.crowd.arrive()
	}
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	crowd := c.listener.crowd
	if c.inStep {
		c.inStep = false
		crowd.giveWay(crowd.clock())
	}
	c.writing.apply(c.Conn.SetWriteDeadline)
	n, err := c.stream().Write(p)
	if c.answered {
		crowd.leave()
	}
	c.answered = true
	return n, err
}

func (c *conn) Close() error {
	if !c.closed.Swap(true) {
		defer connections.Add(-1)
	}
	c.spare()
	if c.drain.Load() {
		drain(c.stream(), c.Conn)
	}
	return c.stream().Close()
}

type halfCloser interface{ CloseWrite() error }

// drain ends what is sent on a stream, and discards what still comes on its socket.
func drain(stream, socket net.Conn) {
	if half, ok := stream.(halfCloser); ok {
		_ = half.CloseWrite()
		_ = socket.SetReadDeadline(time.Now().Add(drainTime))
		_, _ = io.CopyN(io.Discard, socket, drainBytes)
	}
}

// DrainBeforeClose marks a connection whose request was refused before it was read to its
// end. Closing it with unread data would reset it, and the client would lose the answer.
func DrainBeforeClose(c net.Conn) {
	if c, ok := c.(*conn); ok {
		c.drain.Store(true)
	}
}

// Scheme returns the URL scheme that a connection speaks.
func Scheme(c net.Conn) string {
	if c, ok := c.(*conn); ok && c.secure.Load() != nil {
		return "https"
	}
	return "http"
}
