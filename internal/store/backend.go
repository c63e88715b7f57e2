// Package store implements the storage contracts of revocations, users and access
// lists once, over the few operations that both back ends offer.
package store

import (
	"context"
	"errors"
	"slices"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/revocation"
)

// Table is a set of versioned values.
type Table string

// The tables.
const (
	Users Table = "users"
	Lists Table = "lists"
	// Meta holds the ledger.State. A back end hands each new one to its ledger.
	Meta Table = "meta"
)

// ErrQuota is a batch that would exceed its Quota.
var ErrQuota = errors.New("over quota")

// Swap replaces a value that starts with Was, or none if Was is empty. A nil Value deletes.
type Swap struct {
	Table Table
	Key   string
	Was   string
	Value []byte
}

// Quota demands that the index has fewer than Max members with the prefix. The zero
// value demands nothing.
type Quota struct {
	Prefix string
	Max    int
}

// Batch is written whole or not at all.
type Batch struct {
	Swaps []Swap
	// Link and Unlink add and remove members of the index, one ordered set of strings.
	Link, Unlink []string
	Quota        Quota
	ledger.Revoking
}

// OnlyRevokes reports whether the batch holds nothing but entries, on no condition.
func (b Batch) OnlyRevokes() bool { return len(b.Swaps)+len(b.Link)+len(b.Unlink)+len(b.Unless) == 0 }

// Repeats reports whether the batch holds nothing but entries that the list covers already.
func (b Batch) Repeats(list *revocation.List) bool {
	return b.OnlyRevokes() && !slices.ContainsFunc(b.Revoke, func(e revocation.Entry) bool { return !list.Covers(e) })
}

// Reader reads a back end.
type Reader interface {
	// Get returns a value, or nil, for each key.
	Get(ctx context.Context, table Table, keys []string) ([][]byte, error)
	// Walk returns some values and the cursor of the rest, which is empty at both ends.
	// It may repeat a value, and fails rather than skip one that was there throughout.
	Walk(ctx context.Context, table Table, cursor string) ([][]byte, string, error)
	// Range returns, in byte order, up to limit members of the index that have the prefix
	// and sort after prefix+after.
	Range(ctx context.Context, prefix, after string, limit int) ([]string, error)
}

// Writer changes a back end.
type Writer interface {
	// Commit returns nil once the batch is durable and its entries are in the ledger. It
	// fails with ledger.ErrRace or ErrQuota where it wrote nothing; after any other error
	// the batch may or may not hold. A batch that Repeats durable entries writes nothing.
	Commit(ctx context.Context, batch Batch) error
	// Prune drops entries that have expired by the Unix second now: at least the ones given.
	Prune(ctx context.Context, expired []revocation.Entry, now int64) error
	Close() error
}

// Backend is a place to store things. It keeps a ledger up to date with its entries.
type Backend interface {
	Reader
	Writer
}
