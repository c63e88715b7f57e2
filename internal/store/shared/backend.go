package shared

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/internal/util/randid"
	"github.com/wonlycloud/ams/revocation"
)

// Options say how to follow a server.
type Options struct {
	// Name is the server's in the log, and in lower case that of its settings.
	Name string
	// MaxStaleness is the ledger's, and sets how often an idle node hears from the server.
	MaxStaleness time.Duration
	// Node is for a service, not a command. It opens although the server is out of reach, is listed
	// among the peers, and counts as stale while the server may have been replaced.
	Node bool
	// DataDir is where a node keeps the removals that it has seen.
	DataDir string
}

// Backend is a store.Backend.
type Backend struct {
	options Options
	ledger  *ledger.Ledger
	log     *logging.Log
	memory  *memory

	// way is the server in use, and nextWay one that Move has left for the goroutine that follows.
	way, nextWay atomic.Pointer[Server]
	// name is this node's in the roster, process its part that is new at each start, and keys the tag of its key set.
	name, keys atomic.Pointer[string]
	process    string
	// run is the server's as of the last load.
	run atomic.Pointer[string]
	// source is the store as of the last load or change of state.
	source atomic.Pointer[source]
	// following says that the server had every entry of the ledger when it was last asked, and
	// replicated that its writes wait for replicas.
	following, replicated atomic.Bool
	// applied is when an entry last came into the ledger.
	applied            atomic.Pointer[time.Time]
	lastBeat, goodBeat atomic.Pointer[timedBeat]
	deletions          group

	// These belong to the goroutine that follows.
	seen history
	// mustOpen says that the server is not the one last opened, and mustCompare that its log no longer
	// leads on from the last item that was read.
	mustOpen, mustCompare bool
	renewed               time.Time

	loaded      chan struct{}
	writtenBack atomic.Uint64
	stop        context.CancelFunc
	running     sync.WaitGroup
}

// Open starts to follow a server into the ledger, and closes the server with itself. It fails where
// the server refuses this process, or is out of reach of a command.
func Open(ctx context.Context, server Server, options Options, l *ledger.Ledger, log *logging.Log) (*Backend, error) {
	b := &Backend{
		options: options, ledger: l, log: log, memory: newMemory(options.DataDir, &l.List, log),
		process: randid.New()[:8], mustOpen: true, mustCompare: true, loaded: make(chan struct{}, 1),
	}
	b.way.Store(&server)
	b.source.Store(&source{})
	b.name.Store(new(""))
	b.run.Store(new(""))
	b.keys.Store(new(""))
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	b.stop = stop
	if err := b.step(ctx); err != nil {
		if _, refuses := server.Judge(err); refuses || !options.Node || errors.Is(err, errNewerMemory) {
			return nil, errors.Join(fmt.Errorf("%s: %w", strings.ToLower(options.Name), err), b.Close())
		}
	}
	b.running.Go(func() { b.follow(life) })
	if options.Node {
		b.running.Go(func() { b.beatRegularly(life) })
		b.running.Go(func() { b.watchAddress(life) })
		b.running.Go(func() { b.memory.keep(life) })
	}
	return b, nil
}

func (b *Backend) server() Server { return *b.way.Load() }

func (b *Backend) origin() string { return b.source.Load().Origin }

// Loaded receives after each load of the whole list. The server may have gone back in time
// before it, so that is when stored users and lists need repair.
func (b *Backend) Loaded() <-chan struct{} { return b.loaded }

// WrittenBack counts the entries that the server had lost and this node gave back.
func (b *Backend) WrittenBack() uint64 { return b.writtenBack.Load() }

// Forgetful reports whether the node cannot keep its removals in data_dir.
func (b *Backend) Forgetful() bool {
	b.memory.mu.Lock()
	defer b.memory.mu.Unlock()
	return b.memory.failing
}

// Close stops following.
func (b *Backend) Close() error {
	b.leave()
	b.stop()
	b.server().Close()
	b.running.Wait()
	b.server().Close() // in case of a reconnection meanwhile
	if next := b.nextWay.Swap(nil); next != nil {
		(*next).Close()
	}
	b.memory.close()
	return nil
}

// Get implements store.Reader.
func (b *Backend) Get(ctx context.Context, table store.Table, keys []string) ([][]byte, error) {
	return b.server().Get(ctx, b.origin(), table, keys)
}

// Walk implements store.Reader.
func (b *Backend) Walk(ctx context.Context, table store.Table, cursor string) ([][]byte, string, error) {
	return b.server().Walk(ctx, b.origin(), table, cursor)
}

// Range implements store.Reader.
func (b *Backend) Range(ctx context.Context, prefix, after string, limit int) ([]string, error) {
	return b.server().Range(ctx, b.origin(), prefix, after, limit)
}

// Prune implements store.Writer.
func (b *Backend) Prune(ctx context.Context, expired []revocation.Entry, now int64) error {
	return b.server().Prune(ctx, expired, now)
}
