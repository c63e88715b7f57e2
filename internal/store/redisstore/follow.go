package redisstore

import (
	"context"
	"fmt"
	"strconv"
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
	// lists says that it changed an access list.
	lists bool
	// state is nil unless it changed that.
	state *ledger.State
}

func decodeItem(m redis.XMessage) (item, error) {
	markText, _ := m.Values["mark"].(string)
	entriesText, _ := m.Values["entries"].(string)
	mark, err := strconv.ParseUint(markText, 10, 64)
	if err != nil {
		return item{}, fmt.Errorf("item %s of the stream is damaged", m.ID)
	}
	i := item{id: m.ID, mark: ledger.Mark(mark), lists: m.Values["lists"] == "1"}
	if stateText, _ := m.Values["state"].(string); stateText != "" {
		state, err := store.DecodeState([]byte(stateText))
		if i.state = &state; err != nil {
			return item{}, err
		}
	}
	i.entries, err = decodeEntries(entriesText)
	return i, err
}

// among reports whether the item is the one that a range of the stream found.
func (i item) among(found []redis.XMessage) bool {
	return len(found) == 1 && found[0].Values["mark"] == strconv.FormatUint(uint64(i.mark), 10)
}

func (b *Backend) follow(ctx context.Context) {
	trouble := causes{log: b.log, failing: "cannot follow Redis; trying again", cured: "following Redis again"}
	for ended := time.Now(); ; {
		err := b.step(ctx)
		if ctx.Err() != nil {
			return
		}
		if err != nil || b.mustLoad {
			b.following.Store(false)
			b.seen.missed(time.Since(ended), err)
			b.reconnect()
		}
		ended = time.Now()
		if err != nil || !b.mustLoad {
			trouble.report(err)
		}
		if err != nil {
			sleep(ctx, retryDelay)
		}
	}
}

// block is how long an idle node goes between two questions to Redis.
func (b *Backend) block() time.Duration { return min(maxBlock, b.options.MaxStaleness/8) }

func (b *Backend) step(ctx context.Context) error {
	if b.mustLoad {
		if err := b.load(ctx); err != nil {
			return err
		}
	}
	if !b.following.Load() {
		return b.read(ctx, -1)
	}
	return b.read(ctx, b.block())
}

// hear takes the answers to INFO replication and to a TIME that came last in its pipeline.
func (b *Backend) hear(replication *redis.InfoCmd, clock *redis.TimeCmd) (server, error) {
	s := serverOf(replication)
	if s.role != "master" {
		return s, fmt.Errorf("this server's role is %q, and only a master is sure to have all deletions", s.role)
	}
	b.ledger.HearClock(clock.Val())
	return s, nil
}

// read applies the writes after the last one seen, waiting up to block for one.
//
// A replica or a file on disk holds a prefix of the writes. So as long as Redis still has
// that item, it has lost nothing that this node knows; once it has not, it has restarted,
// failed over or been emptied, or this node was away for too long.
func (b *Backend) read(ctx context.Context, block time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, maxBlock+ioTimeout)
	defer cancel()
	asked, stream, last := time.Now(), b.key("changes"), b.seen.last
	pipe := b.client().Pipeline()
	news := pipe.XRead(ctx, &redis.XReadArgs{Streams: []string{stream, last.id}, Count: readSize, Block: block})
	anchor := pipe.XRange(ctx, stream, last.id, last.id)
	version, origin := pipe.HGet(ctx, b.key("revoked"), formatField), pipe.HGet(ctx, b.key(string(store.Meta)), originField)
	nodes := pipe.HGetAll(ctx, b.key(nodesKey))
	replication, clock := pipe.InfoMap(ctx, "replication"), pipe.Time(ctx)
	if err := execute(ctx, pipe); err != nil {
		return err
	}
	s, err := b.hear(replication, clock)
	if err != nil {
		return err
	}
	if !last.among(anchor.Val()) || version.Val() != format || origin.Val() != b.seen.origin {
		b.log.Warn("Redis no longer has the last write that this node saw; comparing the whole list of deletions")
		b.mustLoad = true
		return nil
	}
	count := 0
	for _, stream := range news.Val() {
		for _, m := range stream.Messages {
			next, err := decodeItem(m)
			if err != nil {
				return err
			}
			if len(next.entries) > 0 {
				b.applied.Store(new(time.Now()))
			}
			b.ledger.Apply(next.mark, next.entries, next.state)
			b.seen.saw(next)
			count++
		}
	}
	if s.replicas != b.seen.server.replicas {
		b.warnOfReplicas(s.replicas)
	}
	b.hearPeers(ctx, nodes.Val())
	if b.seen.server = s; count < readSize {
		b.following.Store(true)
		b.confirm(asked, s)
	}
	return nil
}
