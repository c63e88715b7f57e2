// Package sweep prunes a revocation list without holding up the requests beside it.
package sweep

import (
	"context"
	"time"

	"github.com/wonlycloud/ams/revocation"
)

// Every is the time between two sweeps of a list.
const Every = time.Minute

// List removes the entries that have expired by now, and returns them. It sleeps
// after each few thousand entries: on one core a busy goroutine would otherwise keep
// requests waiting until the scheduler preempts it, 10 ms later.
func List(ctx context.Context, list *revocation.List, now time.Time) []revocation.Entry {
	var expired []revocation.Entry
	partsBetweenSleeps := max(1, 4000*revocation.Parts/max(1, list.Len()))
	for part := 0; part < revocation.Parts && ctx.Err() == nil; part++ {
		expired = append(expired, list.PrunePart(part, now.Unix())...)
		if (part+1)%partsBetweenSleeps == 0 {
			time.Sleep(time.Millisecond)
		}
	}
	return expired
}
