package listener

import (
	"errors"
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// maxTurnWait leaves the app, which gives up after 15 s, the time to finish or to try again.
	maxTurnWait = 2 * time.Second
	// waitingPerCore bounds the queue's memory. A core signs that many RSA handshakes in about a second.
	waitingPerCore = 1000
)

var errBusy = errors.New("too many handshakes are waiting")

// turns lets a few handshakes compute at once, and queues the others in order. Without it thousands would
// be runnable together, and a deletion or a probe would wait behind all of them in Go's scheduler.
type turns struct {
	running    chan struct{}
	waiting    atomic.Int64
	maxWaiting int64
	maxWait    time.Duration
	turnedAway func()
}

// LimitHandshakes lets one TLS handshake compute for each core. A handshake that finds the queue full, or
// waits for 2 s, is refused, and turnedAway is called. Call it before Accept.
func (l *Listener) LimitHandshakes(turnedAway func()) {
	cores := runtime.GOMAXPROCS(0)
	l.handshakes = &turns{
		running:    make(chan struct{}, cores),
		maxWaiting: int64(cores * waitingPerCore),
		maxWait:    maxTurnWait,
		turnedAway: turnedAway,
	}
}

// enter waits for a turn, and reports whether it got one. If so, leave must follow.
func (t *turns) enter() bool {
	select {
	case t.running <- struct{}{}:
		return true
	default:
	}
	defer t.waiting.Add(-1)
	if t.waiting.Add(1) <= t.maxWaiting {
		select {
		case t.running <- struct{}{}:
			return true
		case <-time.After(t.maxWait):
		}
	}
	t.turnedAway()
	return false
}

func (t *turns) leave() { <-t.running }
