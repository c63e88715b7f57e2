package redisstore

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/store"
)

// beatField, in the table Meta, is written for the replicas to confirm. It holds the master's id, and
// the most replicas that it has had.
const beatField = "beat"

// beat is one attempt to show that the master is still the one that the replicas follow. A master
// that is cut off says nothing else of it, and takes no deletion that the new one does.
type beat struct {
	began  time.Time
	server string
	// current says that no other server can have taken over from it.
	current bool
	// err is nil if redis.min_replicas have all its writes.
	err error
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
		if b.lastBeat.Store(&next); next.current {
			b.goodBeat.Store(&next)
		}
		if next.current {
			trouble.report(nil)
		} else if b.following.Load() {
			trouble.report(next.err)
		}
		sleep(ctx, b.block())
	}
}

// beat needs as many replicas as redis.min_replicas, or as this master has ever had: one that was just
// promoted has fewer, and nothing newer than itself. Failing that, the Sentinels' word will do.
func (b *Backend) beat(ctx context.Context) beat {
	next, meta := beat{began: time.Now()}, b.key(string(store.Meta))
	pipe := b.client().Pipeline()
	info, stats, before := pipe.InfoMap(ctx, "replication"), pipe.InfoMap(ctx, "stats"), pipe.HGet(ctx, meta, beatField)
	if next.err = execute(ctx, pipe); next.err != nil {
		return next
	}
	s, most := serverOf(info), b.options.MinReplicas
	id, count, _ := strings.Cut(before.Val(), " ")
	switch {
	case id == s.id:
		most, _ = strconv.Atoi(count)
	case id == "" && !s.replicated,
		// Redis 7 has a former id after a restart too, but has then received nothing as a replica.
		id == s.formerID && stats.Item("Stats", "total_net_repl_input_bytes") != "0":
		most = 0
	}
	if most = max(most, int(s.replicas)); most == 0 && !s.replicated {
		next.server, next.current, next.err = s.id, true, b.tooFewReplicas(0)
		return next
	}
	needed := min(most, b.options.MinReplicas)
	pipe.HSet(ctx, meta, beatField, fmt.Sprintf("%s %d", s.id, most))
	wait := pipe.Do(ctx, "wait", needed, min(b.options.ReplicaTimeout, b.options.MaxStaleness/4).Milliseconds())
	info = pipe.InfoMap(ctx, "replication")
	if next.err = execute(ctx, pipe); next.err == nil {
		confirmed, _ := wait.Int()
		next.server, next.err = s.id, b.tooFewReplicas(confirmed)
		next.current = serverOf(info).id == s.id && (confirmed >= needed || (b.sentinels != nil && b.sentinels.agree()))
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
	b.seen.blind, b.seen.down = max(0, age-b.block()), 0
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
