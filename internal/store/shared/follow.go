package shared

import (
	"context"
	"time"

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
		b.takeNextWay(ctx)
		err := b.step(ctx)
		if ctx.Err() != nil {
			return
		}
		if err != nil || b.mustOpen {
			down, _ := b.server().Judge(err)
			b.following.Store(false)
			b.seen.missed(time.Since(ended), down)
			b.server().Reconnect()
		}
		ended = time.Now()
		if err != nil || !b.mustOpen {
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
	if b.mustOpen {
		if err := b.open(ctx); err != nil {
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
	news, err := b.server().Read(ctx, b.seen.Last, block)
	if err != nil {
		return err
	}
	if b.mustCompare = !news.Intact || news.Origin != b.seen.Origin; b.mustCompare {
		b.log.Warn(b.options.Name + " no longer has the last write that this node saw; comparing the whole list of deletions")
	}
	if b.mustOpen = b.mustCompare || news.Run != *b.run.Load(); b.mustOpen {
		return nil
	}
	b.ledger.HearClock(news.Now)
	b.replicated.Store(news.Replicated)

	// A write is acknowledged once it is in the ledger, so data_dir comes first.
	var entries []revocation.Entry
	for _, item := range news.Items {
		entries = append(entries, item.Entries...)
	}
	changed := b.seen.advance(news)
	if changed || len(news.Items) > 0 {
		b.remember(entries, changed)
	}
	for _, item := range news.Items {
		if len(item.Entries) > 0 {
			b.applied.Store(new(time.Now()))
		}
		b.ledger.Apply(item.Mark, item.Entries, item.State)
	}
	b.hearPeers(ctx, news.Peers)
	if changed && b.memory.hasAside(b.seen.AuditKeys) { // a backup of this node's earlier store is being restored
		b.mustOpen, b.mustCompare = true, true
	} else if !b.seen.behind {
		b.following.Store(true)
		b.confirm(asked, news)
	}
	return nil
}

// remember adds entries and the history, with its source if that has changed, to data_dir.
func (b *Backend) remember(entries []revocation.Entry, sourceChanged bool) {
	r := record{Entries: EncodeEntries(entries), Progress: new(b.seen.progress)}
	if sourceChanged {
		r.Source = new(b.seen.source)
		b.source.Store(r.Source)
	}
	b.memory.add(r)
}
