package redisstore

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/revocation"
)

const (
	readSize   = 1000
	maxBlock   = 500 * time.Millisecond
	retryDelay = 100 * time.Millisecond
)

// item is one write, as the stream has it.
type item struct {
	id      string
	mark    ledger.Mark
	entries []revocation.Entry
	// lists says that it changed an access list.
	lists bool
}

func decodeItem(m redis.XMessage) (item, error) {
	markText, _ := m.Values["mark"].(string)
	entriesText, _ := m.Values["entries"].(string)
	mark, err := strconv.ParseUint(markText, 10, 64)
	if err != nil {
		return item{}, fmt.Errorf("item %s of the stream is damaged", m.ID)
	}
	entries, err := decodeEntries(entriesText)
	return item{m.ID, ledger.Mark(mark), entries, m.Values["lists"] == "1"}, err
}

// among reports whether the item is the one that a range of the stream found.
func (i item) among(found []redis.XMessage) bool {
	return len(found) == 1 && found[0].Values["mark"] == strconv.FormatUint(uint64(i.mark), 10)
}

func (b *Backend) follow(ctx context.Context) {
	defer close(b.stopped)
	for failing := false; ; {
		err := b.step(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil && !failing:
			b.log.Error("cannot follow Redis; trying again", "error", err)
		case err == nil && failing:
			b.log.Info("following Redis again")
		}
		if failing = err != nil; failing {
			time.Sleep(retryDelay)
		}
	}
}

func (b *Backend) step(ctx context.Context) error {
	if b.anchor.id != "" {
		return b.read(ctx, min(maxBlock, b.options.MaxStaleness/8))
	}
	if err := b.load(ctx); err != nil {
		return err
	}
	return b.read(ctx, -1)
}

// read applies the writes after the anchor, waiting up to block for one.
//
// A replica or a file on disk holds a prefix of the writes. So as long as Redis still has
// the anchor, it has lost nothing that this node knows; once it has not, it has restarted,
// failed over or been emptied, or this node was away for too long.
func (b *Backend) read(ctx context.Context, block time.Duration) error {
	asked, stream := b.now(), b.key("changes")
	pipe := b.client.Pipeline()
	news := pipe.XRead(ctx, &redis.XReadArgs{Streams: []string{stream, b.anchor.id}, Count: readSize, Block: block})
	anchor := pipe.XRange(ctx, stream, b.anchor.id, b.anchor.id)
	version := pipe.HGet(ctx, b.key("revoked"), formatField)
	replication := pipe.InfoMap(ctx, "replication")
	done, err := pipe.Exec(ctx)
	for _, cmd := range done {
		if errors.Is(err, redis.Nil) {
			err = cmd.Err()
		}
	}
	if err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	if role := replication.Item("Replication", "role"); role != "master" {
		return fmt.Errorf("this server's role is %q, and only a master is sure to have all deletions", role)
	}
	if !b.anchor.among(anchor.Val()) || version.Val() != format {
		b.log.Warn("Redis no longer has the last write that this node saw; comparing the whole list of deletions")
		b.anchor = item{}
		return nil
	}
	count := 0
	for _, s := range news.Val() {
		for _, m := range s.Messages {
			next, err := decodeItem(m)
			if err != nil {
				return err
			}
			b.ledger.Apply(next.mark, next.entries)
			if b.anchor = next; next.lists {
				b.listsAnchor = next
			}
			count++
		}
	}
	if count < readSize {
		b.ledger.Confirm(asked)
	}
	return nil
}
