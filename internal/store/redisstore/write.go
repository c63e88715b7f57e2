package redisstore

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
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
	// streamLength is how many writes a node may miss before it has to load the whole list.
	streamLength = 50_000
	writeTimeout = 8 * time.Second
)

// The script is sent whole each time. A server that has just restarted or taken over does
// not know its hash, and WAIT must follow it on the same connection.
//
//go:embed commit.lua
var commitScript string

var pruneScript = redis.NewScript(`
for i = 2, #ARGV do
  local value = redis.call('HGET', KEYS[1], ARGV[i])
  if value and tonumber(string.match(value, ' (%d+)')) <= tonumber(ARGV[1]) then redis.call('HDEL', KEYS[1], ARGV[i]) end
end
return 0`)

func field(e revocation.Entry) string { return string(rune(e.Kind)) + e.ID }

// encodeEntries writes a line of "epoch expires field" for each entry.
func encodeEntries(entries []revocation.Entry) []byte {
	text := []byte{}
	for _, e := range entries {
		text = fmt.Appendf(text, "%d %d %s\n", e.Epoch, e.Expires, field(e))
	}
	return text
}

func decodeEntry(epoch, expires, field string) (e revocation.Entry, err error) {
	if field == "" {
		return e, errors.New("a revocation in Redis is damaged")
	}
	var epochErr, expiresErr error
	e.Kind, e.ID = revocation.Kind(field[0]), field[1:]
	e.Epoch, epochErr = strconv.ParseInt(epoch, 10, 64)
	e.Expires, expiresErr = strconv.ParseInt(expires, 10, 64)
	if err := errors.Join(epochErr, expiresErr, store.CheckEntry(e)); err != nil {
		return e, fmt.Errorf("a revocation in Redis is damaged: %w", err)
	}
	return e, nil
}

func decodeEntries(text string) (entries []revocation.Entry, err error) {
	for line := range strings.Lines(text) {
		epoch, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		expires, field, _ := strings.Cut(rest, " ")
		e, err := decodeEntry(epoch, expires, field)
		if err != nil {
			return nil, err
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// Commit implements store.Writer. Entries reach the ledger through the stream alone, on
// this node as on the others, and Commit waits until they have: whatever a node
// acknowledges, it can write back.
func (b *Backend) Commit(ctx context.Context, batch store.Batch) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	if batch.Repeats(&b.ledger.List) && b.following.Load() {
		if b.beating {
			return b.awaitReplicas(ctx)
		}
		if b.options.MinReplicas == 0 {
			return nil
		}
	}
	from, mark := b.ledger.Position(), ledger.NewMark()
	if err := b.send(ctx, *b.origin.Load(), mark, batch, b.options.MinReplicas); err != nil {
		return err
	}
	return b.ledger.Await(ctx, from, mark)
}

func (b *Backend) send(ctx context.Context, origin string, mark ledger.Mark, batch store.Batch, replicas int) error {
	args := []any{
		format, origin, b.ledger.Earliest().Unix(), uint64(mark), encodeEntries(batch.Revoke), encodeEntries(batch.Unless),
		batch.Quota.Prefix, batch.Quota.Max, streamLength, len(batch.Swaps),
	}
	for _, swap := range batch.Swaps {
		args = append(args, string(swap.Table), swap.Key, swap.Was, swap.Value)
	}
	for _, members := range [][]string{batch.Link, batch.Unlink} {
		args = append(args, len(members))
		for _, member := range members {
			args = append(args, member)
		}
	}
	keys := []string{
		b.key("revoked"), b.key("changes"), b.key("index"), b.key(string(store.Users)), b.key(string(store.Lists)), b.key(string(store.Meta)),
	}
	pipe := b.client().Pipeline()
	outcome := pipe.Eval(ctx, commitScript, keys, args...)
	var wait *redis.Cmd
	if replicas > 0 {
		wait = pipe.Do(ctx, "wait", replicas, b.options.ReplicaTimeout.Milliseconds())
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return err
	}
	switch text, _ := outcome.Text(); text {
	case "ok":
	case "race":
		return ledger.ErrRace
	case "quota":
		return store.ErrQuota
	case "origin":
		return errEmptied
	default:
		return errFormat
	}
	if wait != nil {
		confirmed, _ := wait.Int()
		return b.tooFewReplicas(confirmed)
	}
	return nil
}

// Prune implements store.Writer. The script checks each expiry again, since another node
// may have extended it.
func (b *Backend) Prune(ctx context.Context, expired []revocation.Entry, now int64) error {
	for chunk := range slices.Chunk(expired, walkSize) {
		args := []any{now}
		for _, e := range chunk {
			args = append(args, field(e))
		}
		if err := pruneScript.Run(ctx, b.client(), []string{b.key("revoked")}, args...).Err(); err != nil {
			return err
		}
	}
	return nil
}
