package shared

import (
	"context"
	"errors"
	"time"
)

type timedBeat struct {
	Beat
	began time.Time
}

func (b *Backend) beatRegularly(ctx context.Context) {
	name := b.options.Name
	trouble := causes{log: b.log, failing: name + "'s replicas do not confirm its writes; after max_staleness this node refuses", cured: name + "'s replicas confirm its writes again"}
	for ; ctx.Err() == nil; Sleep(ctx, b.block()) {
		if !b.replicated.Load() {
			continue
		}
		next := &timedBeat{began: time.Now()}
		next.Beat = b.server().Beat(ctx)
		if b.lastBeat.Store(next); next.Current {
			b.goodBeat.Store(next)
			trouble.report(nil)
		} else if b.following.Load() && ctx.Err() == nil {
			trouble.report(next.Err)
		}
	}
}

// confirm tells the ledger that it has all that the server had when it was asked, as far as that
// server is known not to have been replaced.
func (b *Backend) confirm(asked time.Time, news News) {
	age := time.Since(asked)
	if news.Replicated && b.options.Node {
		good := b.goodBeat.Load()
		if good == nil || good.Run != news.Run {
			b.seen.blind += age
			return
		}
		age = max(age, time.Since(good.began))
	}
	b.seen.blind, b.seen.down = max(0, age-b.block()), 0
	b.ledger.Confirm(age)
}

// awaitReplicas returns once the replicas have every entry that is in the ledger now.
func (b *Backend) awaitReplicas(ctx context.Context) error {
	applied, called := *b.applied.Load(), time.Now()
	for ctx.Err() == nil {
		switch last := b.lastBeat.Load(); {
		case last == nil:
		case last.Err == nil && last.began.After(applied):
			return nil
		case last.Err != nil && last.began.After(called):
			return last.Err
		}
		Sleep(ctx, 10*time.Millisecond)
	}
	return errors.New("the replicas did not confirm in time")
}
