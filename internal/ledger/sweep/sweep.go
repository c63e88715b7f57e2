// Package sweep prunes a revocation list without holding up the requests beside it.
package sweep

import (
	"context"
	"time"

	"github.com/wonlycloud/ams/revocation"
)

// Every is the time between two sweeps of a list.
const Every = time.Minute

// stepSize is about how many entries are looked at between two sleeps. On one core a busy
// goroutine would keep requests waiting until the scheduler preempts it, 10 ms later.
const stepSize = 4000

// List removes the entries that have expired by now, in steps. After each step it calls dropped with the removed
// entries, which may be none, and stops if that fails.
func List(ctx context.Context, list *revocation.List, now time.Time, dropped func([]revocation.Entry) error) error {
	partsInStep := max(1, stepSize*revocation.Parts/max(1, list.Len()))
	for part := 0; part < revocation.Parts && ctx.Err() == nil; time.Sleep(time.Millisecond) {
		var expired []revocation.Entry
		for end := min(part+partsInStep, revocation.Parts); part < end; part++ {
			expired = append(expired, list.PrunePart(part, now.Unix())...)
		}
		if err := dropped(expired); err != nil {
			return err
		}
	}
	return nil
}
