package listener

import (
	"net"
	"sync/atomic"
)

// wire is the socket as TLS sees it.
type wire struct {
	net.Conn
	// first is what was read to learn that this is TLS.
	first []byte
	// holdNext keeps the next record back, to be sent with the one after it.
	holdNext atomic.Bool
	held     []byte
}

func (w *wire) Read(p []byte) (int, error) {
	if len(w.first) == 0 {
		return w.Conn.Read(p)
	}
	n := copy(p, w.first)
	if w.first = w.first[n:]; len(w.first) == 0 {
		w.first = nil
	}
	return n, nil
}

// Write is never called twice at once, since TLS has a lock for that.
func (w *wire) Write(p []byte) (int, error) {
	if w.holdNext.Swap(false) {
		w.held = append(append(make([]byte, 0, len(w.held)+len(p)+64), w.held...), p...)
		return len(p), nil
	}
	if w.held == nil {
		return w.Conn.Write(p)
	}
	both := append(w.held, p...) //nolint:gocritic // held is dropped
	w.held = nil
	if _, err := w.Conn.Write(both); err != nil {
		return 0, err
	}
	return len(p), nil
}

// LastAnswer says that the server closes the connection after its next answer. The answer then goes
// out together with TLS's notice of the close, which saves a system call and a packet.
func LastAnswer(c net.Conn) {
	if c, ok := c.(*conn); ok {
		c.wire.holdNext.Store(true)
	}
}
