package listener

import (
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"time"
)

// retryEvery is how often a listener without room looks again. Meanwhile connections wait in the system's queue.
const retryEvery = 10 * time.Millisecond

// connections counts those of all listeners, since the limit on open files is the process's.
var connections atomic.Int64

// Spare keeps connections from taking the last open files. With one share, the listener leaves an eighth of
// them to the store and the log; with two, as much again to a listener with one. Full is told each time that the
// listener waits. Call it before Accept.
func (l *Listener) Spare(shares int64, full func(why error)) {
	limit := fileLimit()
	l.most, l.full = max(limit-shares*max(limit/8, 32), limit/(2*shares)), full
}

// accept waits for as long as there is no room for another connection.
func (l *Listener) accept() (net.Conn, error) {
	for ; ; time.Sleep(retryEvery) {
		if l.closed.Load() {
			return nil, net.ErrClosed
		}
		if open := connections.Load(); open >= l.most {
			l.full(fmt.Errorf("%d connections are open, and the other files are kept spare", open))
			continue
		}
		socket, err := l.Listener.Accept()
		if err == nil {
			connections.Add(1)
		}
		if !passes(err) {
			return socket, err
		}
		l.full(err)
	}
}

// passes reports whether an error is a shortage, and so no reason to stop serving.
func passes(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && (errno == syscall.EMFILE || errno == syscall.ENFILE || errno == syscall.ENOBUFS || errno == syscall.ENOMEM)
}
