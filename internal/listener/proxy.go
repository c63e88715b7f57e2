package listener

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"

	"github.com/pires/go-proxyproto"
)

// maxTextHeader is the length of the longest header of version 1.
const maxTextHeader = 107

const badHeader = badRequest + "The PROXY header is malformed, or its sender is not in trusted_proxies.\n"

var errNotTrusted = errors.New("only trusted_proxies may name another address than their own in a PROXY header")

// TakeProxyHeaders lets the balancers start a connection with a PROXY header. Anyone else's is
// refused, unless it names the address that it comes from. While there are no balancers, no header
// is looked for. Call it before Accept.
func (l *Listener) TakeProxyHeaders(balancers func() []netip.Prefix, refused func(peer netip.Addr, why error)) {
	l.balancers, l.refused = balancers, refused
}

// Relayed reports whether a connection began with a PROXY header, even one without an address.
// Its sender passes the client's bytes on unread, so no HTTP header on it can be trusted.
func Relayed(c net.Conn) bool {
	if c, ok := c.(*conn); ok {
		r, ok := c.Conn.(*relayed)
		return ok && r.client != nil
	}
	return false
}

// relayed is a socket that may start with one PROXY header. Only the library's parser is used:
// here the header is read under the server's own deadline, and RemoteAddr never waits.
type relayed struct {
	net.Conn
	listener *Listener
	// rest is nil until the first Read, and failed is what ended that Read for good.
	rest   *bufio.Reader
	failed error
	// client is nil without a header, and the balancer itself after one that names no TCP client.
	client net.Addr
}

func (r *relayed) Read(p []byte) (int, error) {
	if r.rest == nil {
		r.rest = bufio.NewReaderSize(r.Conn, 1024)
		r.failed = r.readHeader()
	}
	if r.failed != nil {
		return 0, r.failed
	}
	return r.rest.Read(p)
}

func (r *relayed) readHeader() error {
	if err := awaitTextHeader(r.rest); err != nil {
		return err
	}
	header, err := proxyproto.Read(r.rest)
	if errors.Is(err, proxyproto.ErrNoProxyProtocol) {
		return nil
	}
	if _, broken := errors.AsType[net.Error](err); broken {
		return err
	}
	address, _ := r.Conn.RemoteAddr().(*net.TCPAddr)
	peer := address.AddrPort().Addr().Unmap().WithZone("")
	trusted := slices.ContainsFunc(r.listener.balancers(), func(p netip.Prefix) bool { return p.Contains(peer) })
	client := namedClient(header)
	// A balancer that keeps the client's address sends its header from that address. Such a header
	// claims nothing, so it needs no trust.
	namesItself := client != nil && client.IP.Equal(address.IP)
	if !trusted && !namesItself {
		err = errNotTrusted
	}
	if err != nil {
		r.listener.refused(peer, err)
		_, _ = io.WriteString(r.Conn, badHeader)
		drain(r.Conn, r.Conn)
		return io.EOF
	}
	r.client = address
	if client != nil {
		r.client = client
	}
	return nil
}

// namedClient is nil unless there is a header that names a TCP client.
func namedClient(header *proxyproto.Header) *net.TCPAddr {
	// The parser returns the addresses of a LOCAL header too, though they mean nothing.
	if header == nil || !header.Command.IsProxy() {
		return nil
	}
	client, _, _ := header.TCPAddrs()
	return client
}

// awaitTextHeader reads on while the bytes so far are the start of a header of version 1. The
// parser refuses one that comes in pieces.
func awaitTextHeader(r *bufio.Reader) error {
	for {
		if _, err := r.Peek(r.Buffered() + 1); err != nil {
			return err
		}
		start, _ := r.Peek(r.Buffered())
		couldBe := bytes.HasPrefix(start, proxyproto.SIGV1) || bytes.HasPrefix(proxyproto.SIGV1, start)
		if !couldBe || len(start) >= maxTextHeader || bytes.IndexByte(start, '\n') >= 0 {
			return nil
		}
	}
}

func (r *relayed) RemoteAddr() net.Addr {
	if r.client != nil {
		return r.client
	}
	return r.Conn.RemoteAddr()
}

func (r *relayed) CloseWrite() error { return r.Conn.(halfCloser).CloseWrite() }
