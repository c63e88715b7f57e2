package redisstore

import (
	"context"
	_ "embed"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/randid"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/revocation"
)

//go:embed open.lua
var openScript string

// opened is Redis at the moment that a load begins.
type opened struct {
	server server
	origin string
	state  ledger.State
	last   item
}

// load merges all of Redis's entries into the ledger, and gives Redis what it has lost.
func (b *Backend) load(ctx context.Context) error {
	// The stream's end comes first: what the scan misses is then in the stream after it.
	found, err := b.open(ctx)
	if err != nil {
		return err
	}
	var inRedis *revocation.List
	if b.ledger.List.Len() > 0 {
		inRedis = new(revocation.List)
	}
	err = b.eachEntry(ctx, func(e revocation.Entry) {
		if b.ledger.List.Add(e); inRedis != nil {
			inRedis.Add(e)
		}
	})
	if err == nil && inRedis != nil {
		err = b.writeBack(ctx, found, inRedis)
	}
	if err == nil {
		// A Redis that refuses writes can still be followed, and the next renewal tries again.
		_ = b.join(ctx, found.origin)
	}
	if err == nil && b.seen.last.id != "" && !b.seen.continues(found.origin, found.server) {
		found.state, err = b.mendLoss(ctx, found)
	}
	if err != nil {
		return err
	}
	b.applied.Store(new(time.Now()))
	b.ledger.Restart(found.last.mark+ledger.Mark(len(found.last.entries)), found.state)
	b.origin.Store(&found.origin)
	found.server.replicas = b.seen.server.replicas // the next read tells of a change
	b.seen, b.mustLoad = history{origin: found.origin, server: found.server}, false
	b.seen.saw(found.last)
	b.warnOfRisks(ctx)
	select {
	case b.loaded <- struct{}{}:
	default:
	}
	return nil
}

// open checks the server and the format, and prepares a Redis that is empty or has no state.
func (b *Backend) open(ctx context.Context) (found opened, err error) {
	if err := b.checkVersion(ctx); err != nil {
		return found, err
	}
	pipe := b.client().Pipeline()
	replication, clock := pipe.InfoMap(ctx, "replication"), pipe.Time(ctx)
	if err := execute(ctx, pipe); err != nil {
		return found, err
	}
	if _, err := b.hear(replication, clock); err != nil {
		return found, err
	}
	whereEmpty, whereUsed := b.ledger.NewState(), b.ledger.UpgradedState()
	if b.seen.origin != "" {
		whereUsed = whereEmpty // it had a state, so it was emptied, and a node of the first release got there first
	}
	answer := pipe.Eval(ctx, openScript, []string{b.key("revoked"), b.key("changes"), b.key(string(store.Meta))},
		format, randid.New(), uint64(ledger.NewMark()), store.EncodeState(whereEmpty), store.EncodeState(whereUsed))
	replication = pipe.InfoMap(ctx, "replication")
	if err := execute(ctx, pipe); err != nil {
		return found, err
	}
	fields, err := answer.StringSlice()
	if err != nil {
		return found, errFormat
	}
	last := redis.XMessage{ID: fields[2], Values: map[string]any{}}
	for pair := range slices.Chunk(fields[3:], 2) {
		last.Values[pair[0]] = pair[1]
	}
	var stateErr, lastErr error
	found.server, found.origin = serverOf(replication), fields[0]
	found.state, stateErr = store.DecodeState([]byte(fields[1]))
	found.last, lastErr = decodeItem(last)
	return found, errors.Join(stateErr, lastErr)
}

func (b *Backend) eachEntry(ctx context.Context, fn func(revocation.Entry)) (err error) {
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
			fn(e)
		}
		if cursor == "" {
			return nil
		}
	}
}
