package listener

import (
	"sync/atomic"
	"time"
)

// backToBack is about the longest that it takes to go from one waiting connection to the next.
const backToBack = 10 * time.Microsecond

var started = time.Now()

// crowd tells when requests on kept connections, such as a proxy's, are waiting for the processor.
// They then go in step: each yields after it is read and before it is answered, so that all are read,
// then all handled, then all answered. The code and tables of each step stay in the processor's caches,
// and the peer is woken once for many answers.
//
// The runtime looks for more requests only when those are done, so the last answer comes no later.
// A request that is alone must not yield, since that wakes an idle core for nothing.
type crowd struct{ last atomic.Int64 }

// pass notes that a connection has read or written, and reports whether another did so just before.
func (c *crowd) pass() bool {
	now := int64(time.Since(started))
	return now-c.last.Swap(now) < int64(backToBack)
}
