package redisstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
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
}

func decodeItem(m redis.XMessage) (item, error) {
	markText, _ := m.Values["mark"].(string)
	entriesText, _ := m.Values["entries"].(string)
	mark, err := strconv.ParseUint(markText, 10, 64)
	if err != nil {
		return item{}, fmt.Errorf("item %s of the stream is damaged", m.ID)
	}
	entries, err := decodeEntries(entriesText)
	return item{m.ID, ledger.Mark(mark), entries}, err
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
		return b.read(ctx, min(maxBlock, b.options.MaxStaleness/4))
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
	done, err := pipe.Exec(ctx)
	for _, cmd := range done {
		if errors.Is(err, redis.Nil) {
			err = cmd.Err()
		}
	}
	if err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	var found item
	if len(anchor.Val()) == 1 {
		found, _ = decodeItem(anchor.Val()[0])
	}
	if found.mark != b.anchor.mark || version.Val() != format {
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
			b.anchor = next
			count++
		}
	}
	if count < readSize {
		b.ledger.Confirm(asked)
	}
	return nil
}

// load merges all of Redis's entries into the ledger, and gives Redis those it lacks.
func (b *Backend) load(ctx context.Context) error {
	// The anchor comes first: what the scan misses is then in the stream after it.
	anchor, err := b.lastItem(ctx)
	if err != nil {
		return err
	}
	var inRedis *revocation.List
	if b.ledger.List.Len() > 0 {
		inRedis = new(revocation.List)
	}
	for cursor := ""; ; {
		var pairs []string
		if pairs, cursor, err = b.scan(ctx, "revoked", cursor); err != nil {
			return err
		}
		for pair := range slices.Chunk(pairs, 2) {
			if pair[0] == formatField {
				continue
			}
			epoch, expires, _ := strings.Cut(pair[1], " ")
			e, err := decodeEntry(epoch, expires, pair[0])
			if err != nil {
				return err
			}
			b.ledger.List.Add(e)
			if inRedis != nil {
				inRedis.Add(e)
			}
		}
		if cursor == "" {
			break
		}
	}
	if inRedis != nil {
		if err := b.writeBack(ctx, inRedis); err != nil {
			return err
		}
	}
	b.ledger.Restart(anchor.mark + ledger.Mark(len(anchor.entries)))
	b.anchor = anchor
	b.warnOfRisks(ctx)
	select {
	case b.loaded <- struct{}{}:
	default:
	}
	return nil
}

// lastItem prepares an empty Redis, checks the format, and returns the end of the stream.
func (b *Backend) lastItem(ctx context.Context) (item, error) {
	version, err := b.client.HGet(ctx, b.key("revoked"), formatField).Result()
	if errors.Is(err, redis.Nil) {
		version, err = format, b.client.HSetNX(ctx, b.key("revoked"), formatField, format).Err()
	}
	if err != nil {
		return item{}, err
	}
	if version != format {
		return item{}, errFormat
	}
	for {
		last, err := b.client.XRevRangeN(ctx, b.key("changes"), "+", "-", 1).Result()
		if err != nil {
			return item{}, err
		}
		if len(last) == 1 {
			return decodeItem(last[0])
		}
		if err := b.send(ctx, ledger.NewMark(), store.Batch{}, 0); err != nil {
			return item{}, err
		}
	}
}

func (b *Backend) writeBack(ctx context.Context, inRedis *revocation.List) error {
	var missing []revocation.Entry
	now := b.now().Unix()
	for part := range revocation.Parts {
		for _, e := range b.ledger.List.AppendPart(nil, part) {
			if e.Expires > now && !inRedis.Covers(e) {
				missing = append(missing, e)
			}
		}
	}
	for chunk := range slices.Chunk(missing, walkSize) {
		if err := b.send(ctx, ledger.NewMark(), store.Batch{Terms: ledger.Terms{Revoke: chunk}}, 0); err != nil {
			return fmt.Errorf("writing back lost deletions: %w", err)
		}
		b.writtenBack.Add(uint64(len(chunk)))
	}
	if len(missing) > 0 {
		b.log.Error("Redis lost writes that it had acknowledged; the deletions are written back, but users and lists may be missing",
			slog.Int("entries", len(missing)))
	}
	return nil
}
