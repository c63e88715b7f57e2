package listener

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"
)

// handshake starts TLS on a connection whose first bytes have been read.
func (c *conn) handshake(first []byte) error {
	socket := &tlsSocket{Conn: c.Conn, unread: bytes.Clone(first), turns: c.listener.handshakes}
	defer socket.endTurn()
	secure := tls.Server(socket, c.listener.tls)
	c.secure.Store(secure)
	// The server sets a write deadline only once it has an answer.
	if err := c.SetWriteDeadline(time.Now().Add(handshakeWriteTime)); err != nil {
		return err
	}
	err := secure.Handshake() //nolint:noctx // the deadlines end it
	if errors.Is(err, errBusy) {
		return io.EOF // which the server does not try to answer
	}
	return err
}

// tlsSocket is the socket under a TLS connection. It ends the handshake's turn before each read
// and write, so a turn is never held while waiting for the client.
type tlsSocket struct {
	net.Conn
	// unread is what was read to learn that this is TLS.
	unread  []byte
	turns   *turns
	hasTurn bool
}

func (s *tlsSocket) Read(p []byte) (int, error) {
	s.endTurn()
	if len(s.unread) == 0 {
		return s.Conn.Read(p)
	}
	n := copy(p, s.unread)
	if s.unread = s.unread[n:]; len(s.unread) == 0 {
		s.unread = nil
	}
	return n, nil
}

func (s *tlsSocket) Write(p []byte) (int, error) {
	s.endTurn()
	return s.Conn.Write(p)
}

func (s *tlsSocket) endTurn() {
	if s.hasTurn {
		s.hasTurn = false
		s.turns.leave()
	}
}

// awaitTurn returns when the handshake may do its key exchange and signature, or fails with errBusy.
func awaitTurn(hello *tls.ClientHelloInfo) error {
	s, ok := hello.Conn.(*tlsSocket)
	if !ok || s.turns == nil || s.hasTurn {
		return nil
	}
	if s.hasTurn = s.turns.enter(); !s.hasTurn {
		return errBusy
	}
	return nil
}
