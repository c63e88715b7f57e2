package redisstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/wonlycloud/ams/internal/store"
)

// beatField, in the table Meta, is written for the replicas to confirm.
const beatField = "beat"

// beat is one attempt to show that the master is still the one that the replicas follow. A master
// that is cut off says nothing else of it, and takes no deletion that the new one does.
type beat struct {
	began  time.Time
	server string
	// alone is a master that has never had a replica, so that none can have replaced it.
	alone bool
	err   error
}

func (b *Backend) tooFewReplicas(confirmed int) error {
	if confirmed >= b.options.MinReplicas {
		return nil
	}
	return fmt.Errorf("%d of the %d replicas in redis.min_replicas confirmed the write", confirmed, b.options.MinReplicas)
}

func (b *Backend) beatRegularly(ctx context.Context) {
	trouble := causes{log: b.log, failing: "Redis's replicas do not confirm its writes; after redis.max_staleness this node refuses", cured: "Redis's replicas confirm its writes again"}
	for {
		next := b.beat(ctx)
		if ctx.Err() != nil {
			return
		}
		if b.lastBeat.Store(&next); next.err == nil || next.alone {
			b.goodBeat.Store(&next)
		}
		if b.following.Load() && !next.alone {
			trouble.report(next.err)
		}
		sleep(ctx, b.block())
	}
}

func (b *Backend) beat(ctx context.Context) beat {
	next, meta := beat{began: time.Now()}, b.key(string(store.Meta))
	pipe := b.client().Pipeline()
	info, before := pipe.InfoMap(ctx, "replication"), pipe.HExists(ctx, meta, beatField)
	if _, next.err = pipe.Exec(ctx); next.err != nil {
		return next
	}
	if s := serverOf(info); !s.replicated && !before.Val() {
		next.server, next.alone, next.err = s.id, true, b.tooFewReplicas(0)
		return next
	}
	pipe.HSet(ctx, meta, beatField, next.began.UnixMicro())
	wait := pipe.Do(ctx, "wait", b.options.MinReplicas, b.options.ReplicaTimeout.Milliseconds())
	info = pipe.InfoMap(ctx, "replication")
	if _, next.err = pipe.Exec(ctx); next.err == nil {
		confirmed, _ := wait.Int()
		next.server, next.err = serverOf(info).id, b.tooFewReplicas(confirmed)
	}
	return next
}

// confirm tells the ledger that it has all that the server had when it was asked, as far as that
// server is known to have been the master.
func (b *Backend) confirm(asked time.Time, s server) {
	age := time.Since(asked)
	if b.beating {
		good := b.goodBeat.Load()
		if good == nil || good.server != s.id {
			b.seen.blind += age
			return
		}
		age = max(age, time.Since(good.began))
	}
	b.seen.blind = age
	b.ledger.Confirm(age)
}

// awaitReplicas returns once the replicas have every entry that is in the ledger now.
func (b *Backend) awaitReplicas(ctx context.Context) error {
	applied, called := *b.applied.Load(), time.Now()
	for ctx.Err() == nil {
		switch last := b.lastBeat.Load(); {
		case last == nil:
		case last.err == nil && last.began.After(applied):
			return nil
		case last.err != nil && last.began.After(called):
			return last.err
		}
		sleep(ctx, 10*time.Millisecond)
	}
	return errors.New("the replicas in redis.min_replicas did not confirm in time")
}
