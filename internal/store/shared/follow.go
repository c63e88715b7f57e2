package shared

import (
	"context"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/revocation"
)

const (
	maxBlock   = 500 * time.Millisecond
	retryDelay = 100 * time.Millisecond
)

func (b *Backend) follow(ctx context.Context) {
	name := b.options.Name
	trouble := causes{log: b.log, failing: "cannot follow " + name + "; trying again", cured: "following " + name + " again"}
	for ended := time.Now(); ; {
		err := b.step(ctx)
		if ctx.Err() != nil {
			return
		}
		if err != nil || b.mustLoad {
			down, _ := b.server.Judge(err)
			b.following.Store(false)
			b.seen.missed(time.Since(ended), down)
			b.server.Reconnect()
		}
		ended = time.Now()
		if err != nil || !b.mustLoad {
			trouble.report(err)
		}
		if err != nil {
			Sleep(ctx, retryDelay)
		}
	}
}

// block is how long an idle node goes between two questions to the server.
func (b *Backend) block() time.Duration { return min(maxBlock, b.options.MaxStaleness/8) }

func (b *Backend) step(ctx context.Context) error {
	if b.mustLoad {
		if err := b.load(ctx); err != nil {
			return err
		}
	}
	if !b.following.Load() || b.seen.behind {
		return b.read(ctx, 0)
	}
	return b.read(ctx, b.block())
}

// read applies the writes after the last one seen, waiting up to block for one.
//
// As long as the server still has that item, it has lost nothing that this node knows. Once it has
// not, it has restarted, failed over or been emptied, or this node was away for too long.
func (b *Backend) read(ctx context.Context, block time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, maxBlock+Timeout)
	defer cancel()
	asked := time.Now()
	news, err := b.server.Read(ctx, b.seen.last, block)
	if err != nil {
		return err
	}
	if b.mustLoad = !news.Intact || news.Origin != b.seen.origin; b.mustLoad {
		b.log.Warn(b.options.Name + " no longer has the last write that this node saw; comparing the whole list of deletions")
		return nil
	}
	b.ledger.HearClock(news.Now)
	b.replicated.Store(news.Replicated)
	for _, next := range news.Items {
		if len(next.Entries) > 0 {
			b.applied.Store(new(time.Now()))
		}
		b.ledger.Apply(next.Mark, next.Entries, next.State)
		b.seen.saw(next)
	}
	b.hearPeers(ctx, news.Peers)
	if b.seen.run, b.seen.behind = news.Run, len(news.Items) == ReadSize; !b.seen.behind {
		b.following.Store(true)
		b.confirm(asked, news)
	}
	return nil
}

// load merges all of the server's entries into the ledger, and gives the server what it has lost.
func (b *Backend) load(ctx context.Context) error {
	// The log's end comes first: what the scan misses is then in the log after it.
	found, err := b.server.Open(ctx, func(now time.Time) (empty, used ledger.State) {
		b.ledger.HearClock(now)
		if empty = b.ledger.NewState(); b.seen.origin != "" {
			return empty, empty // it had a state, so it was emptied, and a node of the first release got there first
		}
		return empty, b.ledger.UpgradedState()
	})
	if err != nil {
		return err
	}
	var stored *revocation.List
	if b.ledger.List.Len() > 0 {
		stored = new(revocation.List)
	}
	err = b.server.EachEntry(ctx, found.Origin, func(e revocation.Entry) {
		if b.ledger.List.Add(e); stored != nil {
			stored.Add(e)
		}
	})
	if err == nil && stored != nil {
		err = b.writeBack(ctx, found, stored)
	}
	if err != nil {
		return err
	}
	b.join(ctx, found.Origin, false, Timeout)
	if b.seen.last.ID != "" && !b.seen.continues(found) {
		if found.State, err = b.mendLoss(ctx, found); err != nil {
			return err
		}
	}
	b.applied.Store(new(time.Now()))
	b.ledger.Restart(found.Last.Mark+ledger.Mark(len(found.Last.Entries)), found.State)
	b.origin.Store(&found.Origin)
	b.seen, b.mustLoad = history{origin: found.Origin, run: found.Run}, false
	b.seen.saw(found.Last)
	b.server.Review(ctx)
	select {
	case b.loaded <- struct{}{}:
	default:
	}
	return nil
}
