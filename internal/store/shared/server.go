// Package shared is what a store needs when several nodes use it, whichever server keeps it: following
// its log of writes into the ledger, knowing how fresh that is, and giving back what the server loses.
package shared

import (
	"context"
	"errors"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/revocation"
)

const (
	// Timeout bounds one question to a server.
	Timeout = 2 * time.Second
	// LogLength is how many writes a node may miss before it has to load the whole list.
	LogLength = 50_000
	// ReadSize is the most items that one Read returns.
	ReadSize = 1000
)

// ErrEmptied is a read or write that met another origin than the one it was given.
var ErrEmptied = errors.New("the store's data is not the data that this node has loaded")

// Server is Redis or PostgreSQL.
//
// A server takes a random origin whenever it is found empty. Reads and writes name the origin that the
// node has loaded and fail on another, so that nobody takes an emptied server at its word.
type Server interface {
	Log
	Tables
	Roster
	Link
	Cache
}

// Log is the server's writes, in the order of their commits. A replica or a backup holds a prefix of them.
type Log interface {
	// Open checks the server and the format, and gives one without a state its own. Once it knows
	// the server's time it calls fresh, for the states of an empty one and of one that has data.
	// With again, the caller has had data before, so an empty server may be about to be restored.
	Open(ctx context.Context, again bool, fresh func(now time.Time) (empty, used ledger.State)) (Opened, error)
	// Peek returns the Run, Origin and State that a new connection finds, and changes nothing. An empty
	// server has no origin.
	Peek(ctx context.Context) (Opened, error)
	// Read returns the items after one, and waits up to block if there is none. It fails on a replica.
	Read(ctx context.Context, after Place, block time.Duration) (News, error)
	// Find says what has become of an item.
	Find(ctx context.Context, item Place) (Fate, error)
	// Write adds an item and applies its batch, or fails as store.Writer.Commit does.
	Write(ctx context.Context, w Write) error
}

// Tables are what the writes have led to. Their methods are those of store.Backend.
type Tables interface {
	Get(ctx context.Context, origin string, table store.Table, keys []string) ([][]byte, error)
	Walk(ctx context.Context, origin string, table store.Table, cursor string) ([][]byte, string, error)
	Range(ctx context.Context, origin, prefix, after string, limit int) ([]string, error)
	EachEntry(ctx context.Context, origin string, fn func(revocation.Entry)) error
	Prune(ctx context.Context, expired []revocation.Entry, now int64) error
}

// Roster lists the running nodes by name.
type Roster interface {
	Peers(ctx context.Context) (map[string]Peer, error)
	// Renew lists a node, and remembers the time if no node has had its keys before, or anew.
	Renew(ctx context.Context, name, keys string, now time.Time, anew bool) error
	Unlist(ctx context.Context, name string) error
}

// Link is the way to the server.
type Link interface {
	// Address names the server and the database in it, without any secret.
	Address() string
	// Beat shows whether the server is still the one that its replicas follow. One that is cut off
	// says nothing else of it, and gets none of the deletions that its successor takes.
	Beat(ctx context.Context) Beat
	// Judge says of an error whether the server is down, so that it takes nobody's writes, and
	// whether it refuses this node, so that waiting will not help.
	Judge(err error) (down, refuses bool)
	// Review returns a warning, with its remedy, for each setting of the server that could lose data.
	Review(ctx context.Context) []string
	// Reconnect drops every connection, since the address may lead to another server by now.
	Reconnect()
	// Close may be called twice, and ends a Read under way.
	Close()
}

// Place identifies an item of the log. A server that went back in time gives an ID out again, and
// never with the same mark.
type Place struct {
	ID   string      `json:"id"`
	Mark ledger.Mark `json:"mark"`
}

// Fate is what has become of an item.
type Fate int

const (
	// Lost is an item that the server never had, or has lost.
	Lost Fate = iota
	// Trimmed is an item that is older than all that the log still has.
	Trimmed
	// Kept is an item that is in the log.
	Kept
)

// Item is one write.
type Item struct {
	Place
	Entries []revocation.Entry
	// Lists says that it changed an access list.
	Lists bool
	// State is nil unless it changed that.
	State *ledger.State
}

// Write is an item to be.
type Write struct {
	store.Batch
	Origin string
	Mark   ledger.Mark
	// Now is the Unix second by which an entry in Unless counts as expired.
	Now int64
	// Replicated waits for the replicas that the settings demand.
	Replicated bool
}

// Opened is a server at one moment.
type Opened struct {
	// Run changes whenever the server may have lost a write: at each restart, promotion or restore.
	Run string
	// Home changes when the server can tell that its data is a copy. For a promoted replica, Former
	// is the Home of the server that it followed.
	Home, Former string
	Origin       string
	State        ledger.State
	Last         Item
}

// IsCopy reports whether a state that was read from the server was last used in another database.
func (o Opened) IsCopy(state ledger.State) bool { return state.Home != "" && state.Home != o.Home }

// News is the answer to a Read.
type News struct {
	// Intact says that the log still has the item that was given, in a format that this AMS reads.
	Intact bool
	Items  []Item
	Run    string
	Origin string
	Now    time.Time
	Peers  map[string]Peer
	// Replicated says that writes wait for replicas.
	Replicated bool
}

// Peer is a running node. Keys is the tag of its key set, which some node first had at KeysSince.
type Peer struct {
	Renewed   int64  `json:"renewed"`
	Keys      string `json:"keys"`
	KeysSince int64  `json:"keys_since"`
}

// Beat is the outcome of Link.Beat.
type Beat struct {
	// Run is the server's, as in Opened.
	Run string
	// Current says that no other server can have taken over from it.
	Current bool
	// Err is nil if the replicas have all its writes.
	Err error
}

// Outcome returns the error for the word with which a server's own code answers a Write.
func Outcome(word string, errFormat error) error {
	switch word {
	case "ok":
		return nil
	case "race":
		return ledger.ErrRace
	case "quota":
		return store.ErrQuota
	case "origin":
		return ErrEmptied
	}
	return errFormat
}

// Sleep waits for a time, or until ctx is done.
func Sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
