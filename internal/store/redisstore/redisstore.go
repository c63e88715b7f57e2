// Package redisstore is the back end that several nodes share.
//
// After the prefix, its keys are: "revoked", a hash from kind and ID to "epoch expires",
// with the format's version in its field "format"; "changes", a stream with one item for
// each write; "users" and "lists", hashes of values; "index", a sorted set; "meta", a hash with
// the ledger.State, the origin and the last beat; "nodes" and "keysets", hashes about the running nodes; and "ys7:*".
package redisstore

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/randid"
	"github.com/wonlycloud/ams/internal/store"
)

const (
	format      = "1"
	formatField = "format"
	originField = "origin"
	walkSize    = 1000
)

var (
	errFormat  = errors.New("the data in Redis has a format that only a newer AMS reads; upgrade AMS")
	errEmptied = errors.New("the data in Redis is not the data that this node has loaded")
)

// Backend is a store.Backend.
type Backend struct {
	*connection
	options Options
	ledger  *ledger.Ledger
	log     *logging.Log

	// name is this run of the node among its peers.
	name string
	// tag is that of its keys.
	tag atomic.Pointer[string]
	// These belong to the goroutine that follows.
	renewed  time.Time
	seen     history
	mustLoad bool
	// origin is a random name that Redis gets when it is empty, as of the last load. Reads and writes
	// fail on another, so that nobody takes an emptied Redis at its word before it is refilled.
	origin atomic.Pointer[string]
	// following says that Redis had every entry of the ledger when it was last asked.
	following atomic.Bool
	// applied is when an entry last came into the ledger.
	applied atomic.Pointer[time.Time]

	beating            bool
	lastBeat, goodBeat atomic.Pointer[beat]

	loaded      chan struct{}
	writtenBack atomic.Uint64
	stop        context.CancelFunc
	running     sync.WaitGroup
}

// Open starts to follow Redis into the ledger. It fails where Redis refuses this node, or
// is out of reach and the options are not Patient.
func Open(ctx context.Context, options Options, l *ledger.Ledger, log *logging.Log) (*Backend, error) {
	b := &Backend{
		options: options, ledger: l, log: log, name: randid.New(), mustLoad: true,
		beating: options.Patient && options.MinReplicas > 0, loaded: make(chan struct{}, 1),
	}
	b.origin.Store(new(""))
	b.tag.Store(new(""))
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	var err error
	if b.connection, err = connect(life, options); err != nil {
		stop()
		return nil, err
	}
	b.stop = stop
	if err = b.step(ctx); err != nil && (!options.Patient || refused(err)) {
		return nil, errors.Join(fmt.Errorf("redis: %w", err), b.Close())
	}
	b.running.Go(func() { b.follow(life) })
	if b.beating {
		b.running.Go(func() { b.beatRegularly(life) })
	}
	return b, nil
}

// refused reports whether an error is one that waiting will not cure.
func refused(err error) bool {
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	return errors.Is(err, errFormat) || errors.Is(err, errTooOld) || badCertificate || redis.IsAuthError(err) || redis.IsPermissionError(err) ||
		redis.HasErrorPrefix(err, "WRONGTYPE") || redis.HasErrorPrefix(err, "DB index")
}

// Loaded receives after each load of the whole list. Redis may have gone back in time
// before it, so that is when stored users and lists need repair.
func (b *Backend) Loaded() <-chan struct{} { return b.loaded }

// WrittenBack counts the entries that Redis had lost and this node gave back.
func (b *Backend) WrittenBack() uint64 { return b.writtenBack.Load() }

// Close stops following.
func (b *Backend) Close() error {
	b.leave()
	b.stop()
	b.close() // which ends a read under way
	b.running.Wait()
	b.close() // in case of a reconnection meanwhile
	return nil
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func (b *Backend) key(name string) string { return b.options.Prefix + name }

// query runs the commands that add queues, and fails unless Redis is the one that was loaded.
func (b *Backend) query(ctx context.Context, add func(redis.Pipeliner)) error {
	pipe := b.client().Pipeline()
	add(pipe)
	origin := pipe.HGet(ctx, b.key(string(store.Meta)), originField)
	if err := execute(ctx, pipe); err != nil {
		return err
	}
	if loaded := *b.origin.Load(); loaded == "" || origin.Val() != loaded {
		return errEmptied
	}
	return nil
}

// execute runs a pipeline in which a nil answer is no error.
func execute(ctx context.Context, pipe redis.Pipeliner) error {
	done, err := pipe.Exec(ctx)
	for _, cmd := range done {
		if errors.Is(err, redis.Nil) {
			err = cmd.Err()
		}
	}
	if errors.Is(err, redis.Nil) {
		return nil
	}
	return err
}

// Get implements store.Reader.
func (b *Backend) Get(ctx context.Context, table store.Table, keys []string) ([][]byte, error) {
	var found *redis.SliceCmd
	if err := b.query(ctx, func(pipe redis.Pipeliner) { found = pipe.HMGet(ctx, b.key(string(table)), keys...) }); err != nil {
		return nil, err
	}
	values := make([][]byte, len(keys))
	for i, value := range found.Val() {
		if text, ok := value.(string); ok {
			values[i] = []byte(text)
		}
	}
	return values, nil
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

// scan is HSCAN with a cursor that names its server and origin, because on another it would skip fields.
func (b *Backend) scan(ctx context.Context, hash, cursor string) (pairs []string, next string, err error) {
	position, began, _ := strings.Cut(cursor, "@")
	at, _ := strconv.ParseUint(position, 10, 64)
	pipe := b.client().Pipeline()
	info, scan := pipe.InfoMap(ctx, "server"), pipe.HScan(ctx, b.key(hash), at, "", walkSize)
	origin := pipe.HGet(ctx, b.key(string(store.Meta)), originField)
	if err := execute(ctx, pipe); err != nil {
		return nil, "", err
	}
	place := info.Item("Server", "run_id") + origin.Val()
	if origin.Val() == "" || (cursor != "" && place != began) {
		return nil, "", errors.New("the Redis server changed or was emptied during a scan")
	}
	if pairs, at = scan.Val(); at != 0 {
		next = fmt.Sprintf("%d@%s", at, place)
	}
	return pairs, next, nil
}

// Range implements store.Reader. It does not use ZRANGE with BYLEX, which Redis 6.0 lacks.
func (b *Backend) Range(ctx context.Context, prefix, after string, limit int) ([]string, error) {
	var found *redis.Cmd
	err := b.query(ctx, func(pipe redis.Pipeliner) {
		found = pipe.Do(ctx, "zrangebylex", b.key("index"), "("+prefix+after, "("+prefix+"\xff", "limit", 0, limit)
	})
	if err != nil {
		return nil, err
	}
	return found.StringSlice()
}
