package listener

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"time"
)

// retryEvery is how often a listener without room looks again. Meanwhile connections wait in the system's queue.
const retryEvery = 10 * time.Millisecond

// connections counts those of all listeners, since the limit on open files is the process's.
var connections atomic.Int64

// ReserveFiles makes the listener stop accepting before the process runs out of open files. It leaves
// that many eighths of the limit free: one for the store and the log, and another for a listener that
// reserves fewer. Full is called each time that the listener waits. Call it before Accept.
func (l *Listener) ReserveFiles(eighths int64, full func(why error)) {
	limit := fileLimit()
	reserved := eighths * max(limit/8, 32)
	l.maxConnections, l.full = max(limit-reserved, limit/(2*eighths)), full
}

// accept waits for as long as there is no room for another connection.
func (l *Listener) accept() (net.Conn, error) {
	for ; ; time.Sleep(retryEvery) {
		if l.closed.Load() {
			return nil, net.ErrClosed
		}
		if open := connections.Load(); open >= l.maxConnections {
			l.full(fmt.Errorf("%d connections are open, and the other files are kept spare", open))
			continue
		}
		socket, err := l.Listener.Accept()
		if err == nil {
			connections.Add(1)
		}
		if !isShortage(err) {
			return socket, err
		}
		l.full(err)
	}
}

// isShortage reports whether an error is a lack of files or memory, and so no reason to stop serving.
func isShortage(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return slices.Contains([]syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM}, errno)
}
