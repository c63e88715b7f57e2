package ledger

import (
	"sync/atomic"
	"time"

	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/revocation"
)

// No single clock is trusted. An entry is dropped by the earliest one that a node knows, and
// ordered and kept by one that all nodes share and that never runs backwards.
const (
	// MaxLead is how far a node's clock may be ahead of the shared one while it issues tokens.
	// Entries are kept that much longer, so that they outlast those tokens too.
	MaxLead = 24 * time.Hour
	// MaxSkew is how far clocks may differ before one of them counts as wrong.
	MaxSkew = 30 * time.Second
	// SeenEvery is how often State.Seen is written.
	SeenEvery = time.Hour
)

type clocks struct {
	// store is nil where the store has no clock of its own.
	store atomic.Pointer[reading]
	// reached is the latest time that this process has used, in Unix microseconds.
	reached atomic.Int64
}

// reading is the store's time at a moment of this machine's monotonic clock, which no step moves.
type reading struct{ time, taken time.Time }

// HearClock notes what the store's clock has just said.
func (l *Ledger) HearClock(t time.Time) { l.clocks.store.Store(&reading{t, time.Now()}) }

// storeTime returns the store's time, or own where it has no clock.
func (l *Ledger) storeTime(own time.Time) time.Time {
	if r := l.clocks.store.Load(); r != nil {
		return r.time.Add(time.Since(r.taken))
	}
	return own.Round(0)
}

// Earliest is a time that has come by every clock.
func (l *Ledger) Earliest() time.Time {
	own := l.now().Round(0)
	if store := l.storeTime(own); store.Before(own) {
		return store
	}
	return own
}

// Latest is a time that no clock shows a later one than.
func (l *Ledger) Latest() time.Time {
	own := l.now().Round(0)
	if store := l.storeTime(own); store.After(own) {
		return store
	}
	return own
}

// Shared is the store's time, or the latest that it is known to have reached.
func (l *Ledger) Shared() time.Time {
	return time.UnixMicro(max(l.storeTime(l.now()).UnixMicro(), l.state.Load().Seen*1e6, l.clocks.reached.Load()))
}

// Skew is how far this node's clock is ahead of the store's. A store without a clock can only
// tell that it is behind a time that was reached before.
func (l *Ledger) Skew() time.Duration {
	own := l.now().Round(0)
	if l.clocks.store.Load() == nil {
		return min(own.Sub(l.Shared()), 0).Truncate(time.Millisecond)
	}
	return own.Sub(l.storeTime(own))
}

// reach raises the latest time used to at least micros, and by at least step.
func (l *Ledger) reach(micros, step int64) int64 {
	for {
		old := l.clocks.reached.Load()
		if next := max(old+step, micros); l.clocks.reached.CompareAndSwap(old, next) {
			return next
		}
	}
}

// Reached is the time to write to State.Seen.
func (l *Ledger) Reached() time.Time {
	if l.clocks.store.Load() != nil {
		return l.Earliest()
	}
	return l.Shared()
}

// MayIssue fails if a token issued at now could outlast a revocation that is written later.
func (l *Ledger) MayIssue(now time.Time) error {
	if l.clocks.store.Load() == nil {
		if now.UnixMicro() > l.clocks.reached.Load()+time.Minute.Microseconds() {
			l.reach(now.UnixMicro(), 0)
		}
		return nil
	}
	if lead := now.Sub(l.storeTime(now)); lead > MaxLead {
		return fault.New(fault.Unavailable, "this node's clock is %s ahead of the store's, so its tokens could not be revoked; set the clocks", lead.Round(time.Hour))
	}
	return nil
}

// NextEpoch returns an epoch or version above last. It starts from the shared time so that it is
// also above those of pruned entries, of a store that was lost, and of a backup.
func (l *Ledger) NextEpoch(last int64) int64 {
	return max(l.reach(l.Shared().UnixMicro(), 1), last+1, l.state.Load().Epoch+1)
}

// TokenEpoch returns the epoch of a token issued at now, given that of the latest entry that
// concerns it. It is above those of entries that are pruned or lost, since one may linger at a verifier.
func (l *Ledger) TokenEpoch(entry int64, now time.Time) int64 {
	return max(entry, l.state.Load().Epoch, now.Add(-revocation.MaxTTL).UnixMicro())
}

// LastExpiry is a time by which every token issued so far, on any node, has expired.
func (l *Ledger) LastExpiry() time.Time { return l.Shared().Add(revocation.MaxTTL + MaxLead) }

// Entry returns the entry for everything of the ID below the epoch.
func (l *Ledger) Entry(kind revocation.Kind, id string, epoch int64) revocation.Entry {
	return revocation.Entry{Kind: kind, ID: id, Epoch: epoch, Expires: revocation.KeepUntil(l.LastExpiry())}
}

// NextEntry returns an entry above the ID's present one, and above last.
func (l *Ledger) NextEntry(kind revocation.Kind, id string, last int64) revocation.Entry {
	return l.Entry(kind, id, l.NextEpoch(max(last, l.List.Epoch(kind, id))))
}
