package listener

import (
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// backToBack is about the longest that it takes to go from one waiting request to the next.
	backToBack = 10 * time.Microsecond
	// timeSlice is how long the runtime lets a busy goroutine run.
	timeSlice = 10 * time.Millisecond
	rest      = 5 * time.Second
)

// crowd tells when requests on kept connections, such as a proxy's, are waiting for the processor.
// They then go in step: each yields after it is read and before it is answered, so that all are
// read, then all handled, then all answered. The code and tables of each step stay in the processor's
// caches, and the peer is woken once for many answers.
//
// A request that is alone must not yield, since that wakes an idle core for nothing. Nor must any
// beside a busy goroutine, which would get a whole time slice from each yield.
type crowd struct {
	clock func() time.Duration
	yield func()
	// last and restsUntil are times of that clock.
	last, restsUntil atomic.Int64
}

func newCrowd() *crowd {
	start := time.Now()
	return &crowd{clock: func() time.Duration { return time.Since(start) }, yield: runtime.Gosched}
}

// arrive notes that a request was read, and reports whether it goes in step.
func (c *crowd) arrive() bool {
	now := c.clock()
	return now-time.Duration(c.last.Swap(int64(now))) < backToBack && c.giveWay(now)
}

// leave notes that a request was answered.
func (c *crowd) leave() { c.last.Store(int64(c.clock())) }

// giveWay yields, unless the crowd rests, and reports whether that was brief.
func (c *crowd) giveWay(now time.Duration) bool {
	if now < time.Duration(c.restsUntil.Load()) {
		return false
	}
	c.yield()
	if c.clock()-now >= timeSlice {
		c.restsUntil.Store(int64(now + rest))
		return false
	}
	return true
}
