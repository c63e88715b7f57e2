package redisstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/revocation"
)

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
	if err := b.checkLists(ctx); err != nil {
		return err
	}
	b.ledger.Restart(anchor.mark + ledger.Mark(len(anchor.entries)))
	b.anchor, b.listsAnchor = anchor, anchor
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

// checkLists revokes all shared tokens if Redis may have lost a change to a list. The tokens of a
// lost grant would otherwise live on, with no list through which their owner could end them. Guests
// whose grants survived just ask again.
func (b *Backend) checkLists(ctx context.Context) error {
	if b.listsAnchor.id == "" {
		return nil
	}
	found, err := b.client.XRange(ctx, b.key("changes"), b.listsAnchor.id, b.listsAnchor.id).Result()
	if err != nil || b.listsAnchor.among(found) {
		return err
	}
	var terms ledger.Terms
	terms.Raise(revocation.Lists, revocation.AllLists, ledger.NextEpoch(b.now(), b.ledger.List.Epoch(revocation.Lists, revocation.AllLists)), b.now())
	b.log.Error("Redis may have lost changes to access lists; all shared tokens so far are revoked")
	return b.send(ctx, ledger.NewMark(), store.Batch{Terms: ledger.Terms{Revoke: terms.Revoke}}, 0)
}
