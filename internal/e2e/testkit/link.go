package testkit

import (
	"bytes"
	"net"
	"sync"
	"testing"
)

// Link is a TCP relay that can be cut.
type Link struct {
	Address string

	mu               sync.Mutex
	cut              bool
	conns            []net.Conn
	target           string
	old, replacement []byte
}

// StartLink relays to a loopback address.
func StartLink(t testing.TB, target string) *Link {
	t.Helper()
	l := &Link{Address: Address(t), target: target}
	listener, err := net.Listen("tcp", l.Address)
	Must(t, err)
	t.Cleanup(func() {
		_ = listener.Close()
		l.Cut(true)
	})
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			l.relay(near)
		}
	}()
	return l
}

func (l *Link) relay(near net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conns = append(l.conns, near); l.cut {
		return // silence, as from a lost route
	}
	far, err := net.Dial("tcp", l.target)
	if err != nil {
		_ = near.Close()
		return
	}
	l.conns = append(l.conns, far)
	go pump(far, near, nil, nil)
	go pump(near, far, l.old, l.replacement)
}

func pump(to, from net.Conn, old, replacement []byte) {
	defer to.Close()
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		if _, writeErr := to.Write(bytes.ReplaceAll(buffer[:n], old, replacement)); err != nil || writeErr != nil {
			return
		}
	}
}

// Point sends new connections to another address, and leaves the open ones as they are.
func (l *Link) Point(target string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.target = target
}

// Rewrite changes a text in the answers on new connections.
func (l *Link) Rewrite(old, replacement string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.old, l.replacement = []byte(old), []byte(replacement)
}

// Cut drops all connections, and sets whether new ones go unanswered.
func (l *Link) Cut(cut bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		_ = conn.Close()
	}
	l.cut, l.conns = cut, nil
}
