// Package redisstore is the back end that several nodes share.
//
// After the prefix, its keys are: "revoked", a hash from kind and ID to "epoch expires",
// with the format's version in its field "format"; "changes", a stream with one item for
// each write; "users" and "lists", hashes of values; "index", a sorted set; and "ys7:*".
package redisstore

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/store"
)

const (
	format      = "1"
	formatField = "format"
	walkSize    = 1000
)

var errFormat = errors.New("the data in Redis has a format that only a newer AMS reads; upgrade AMS")

// Backend is a store.Backend.
type Backend struct {
	client  *redis.Client
	options Options
	ledger  *ledger.Ledger
	log     *logging.Log
	now     func() time.Time

	// anchor is the last item that was read from the stream, or zero while the list has to be
	// loaded. listsAnchor is an item after which no list was written. Only the goroutine that
	// follows touches them.
	anchor, listsAnchor item

	loaded      chan struct{}
	writtenBack atomic.Uint64
	stop        context.CancelFunc
	stopped     chan struct{}
}

// Open starts to follow Redis into the ledger. It fails where Redis refuses this node, or
// is out of reach and the options are not Patient.
func Open(ctx context.Context, options Options, l *ledger.Ledger, log *logging.Log, now func() time.Time) (*Backend, error) {
	client, err := newClient(options)
	if err != nil {
		return nil, err
	}
	b := &Backend{
		client: client, options: options, ledger: l, log: log, now: now,
		loaded: make(chan struct{}, 1), stopped: make(chan struct{}),
	}
	err = b.step(ctx)
	if err != nil && (!options.Patient || refused(err)) {
		return nil, errors.Join(fmt.Errorf("redis: %w", err), client.Close())
	}
	ctx, b.stop = context.WithCancel(context.WithoutCancel(ctx))
	go b.follow(ctx)
	return b, nil
}

// refused reports whether an error is one that waiting will not cure.
func refused(err error) bool {
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	return errors.Is(err, errFormat) || badCertificate || redis.IsAuthError(err) || redis.IsPermissionError(err) ||
		redis.HasErrorPrefix(err, "WRONGTYPE") || redis.HasErrorPrefix(err, "DB index")
}

// Loaded receives after each load of the whole list. Redis may have gone back in time
// before it, so that is when stored users and lists need repair.
func (b *Backend) Loaded() <-chan struct{} { return b.loaded }

// WrittenBack counts the entries that Redis had lost and this node gave back.
func (b *Backend) WrittenBack() uint64 { return b.writtenBack.Load() }

// Close stops following.
func (b *Backend) Close() error {
	b.stop()
	err := b.client.Close()
	<-b.stopped
	return err
}

func (b *Backend) key(name string) string { return b.options.Prefix + name }

// Get implements store.Reader.
func (b *Backend) Get(ctx context.Context, table store.Table, keys []string) ([][]byte, error) {
	found, err := b.client.HMGet(ctx, b.key(string(table)), keys...).Result()
	values := make([][]byte, len(found))
	for i, value := range found {
		if text, ok := value.(string); ok {
			values[i] = []byte(text)
		}
	}
	return values, err
}

// Walk implements store.Reader.
func (b *Backend) Walk(ctx context.Context, table store.Table, cursor string) ([][]byte, string, error) {
	pairs, cursor, err := b.scan(ctx, string(table), cursor)
	var values [][]byte
	for i := 1; i < len(pairs); i += 2 {
		values = append(values, []byte(pairs[i]))
	}
	return values, cursor, err
}

// scan is HSCAN with a cursor that names its server, because on another it would skip fields.
func (b *Backend) scan(ctx context.Context, hash, cursor string) (pairs []string, next string, err error) {
	position, server, _ := strings.Cut(cursor, "@")
	at, _ := strconv.ParseUint(position, 10, 64)
	pipe := b.client.Pipeline()
	info, scan := pipe.InfoMap(ctx, "server"), pipe.HScan(ctx, b.key(hash), at, "", walkSize)
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, "", err
	}
	runID := info.Item("Server", "run_id")
	if cursor != "" && runID != server {
		return nil, "", errors.New("the Redis server changed during a scan")
	}
	if pairs, at = scan.Val(); at != 0 {
		next = fmt.Sprintf("%d@%s", at, runID)
	}
	return pairs, next, nil
}

// Range implements store.Reader.
func (b *Backend) Range(ctx context.Context, prefix, after string, limit int) ([]string, error) {
	return b.client.ZRangeArgs(ctx, redis.ZRangeArgs{
		Key: b.key("index"), ByLex: true, Start: "(" + prefix + after, Stop: "(" + prefix + "\xff", Count: int64(limit),
	}).Result()
}
