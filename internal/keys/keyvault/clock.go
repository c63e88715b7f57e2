package keyvault

import (
	"cmp"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
)

// No single clock is trusted. A lead is counted from the latest clock, and ends by the earliest clock.
// A wrong clock can then only delay a key. If all clocks jump together, the monotonic clock shows it.

// catchUp limits the horizon's speed, as a multiple of real time, after the clocks have jumped ahead.
const catchUp = 10

// stopwatch times the lead of the newest key, by the monotonic clock.
type stopwatch struct {
	kid      string
	leadEnds time.Time
	// postponedSince is zero unless the key's SignFrom is too far ahead by all clocks.
	postponedSince time.Time
}

// postponement returns how much further ahead a key's SignFrom is than when it was made. Only a wrong clock does that.
func (c Settings) postponement(e entry, now time.Time) time.Duration {
	wait := cmp.Or(time.Duration(e.Wait)*time.Second, c.KeyRotation.Every)
	if by := time.Unix(e.SignFrom, 0).Sub(now) - wait; e.PEM != "" && by > ledger.MaxSkew {
		return by
	}
	return 0
}

// retimed returns the schedule with the newest key's SignFrom corrected,
// if the stopwatch shows that it is too early or too late by all clocks.
func (v *Vault) retimed(s schedule, c Settings, at Reading) schedule {
	newest := s.newest()
	if newest.PEM == "" {
		return s
	}
	w, now := &v.watch, v.monotonic()
	signFrom, wait := time.Unix(newest.SignFrom, 0), time.Duration(newest.Wait)*time.Second
	postponed := c.postponement(newest, at.Latest) > 0
	if w.kid != newest.ID {
		left := min(signFrom.Sub(at.Latest), wait)
		if postponed && w.kid == "" {
			left = 0 // the key is older than this process, and may have been signing for a long time
		}
		*w = stopwatch{kid: newest.ID, leadEnds: now.Add(left)}
	}
	if !postponed {
		w.postponedSince = time.Time{}
	} else if w.postponedSince.IsZero() {
		w.postponedSince = now
	}
	switch left := w.leadEnds.Sub(now); {
	case postponed && now.Sub(w.postponedSince) >= max(wait, c.KeyRotation.Lead):
		// The clocks may be wrong now rather than then. After a whole lead the key may sign either way.
		return s.moved(newest.ID, at.Latest.Add(2*spread))
	case left > 0 && at.Earliest.Add(left).Sub(signFrom) > ledger.MaxSkew:
		return s.moved(newest.ID, at.Latest.Add(left+spread))
	}
	return s
}

// moved returns the schedule with another SignFrom for the newest key, and the earlier keys still before it.
func (s schedule) moved(kid string, to time.Time) schedule {
	s, i := slices.Clone(s), s.index(kid)
	s[i].SignFrom = to.Unix()
	for ; i > 0 && s[i-1].SignFrom >= s[i].SignFrom; i-- {
		s[i-1].SignFrom = s[i].SignFrom - 1
	}
	return s.merge(nil)
}

// horizon is the time up to which retired keys are erased. Unlike retiring, that cannot be undone when the
// clocks come back, so it starts from a time that the store has seen, and does not jump.
type horizon struct{ time, taken time.Time }

func (h *horizon) advance(at Reading, monotonic time.Time) time.Time {
	if h.taken.IsZero() {
		*h = horizon{time.Unix(at.State.Seen, 0), monotonic}
	}
	passed := monotonic.Sub(h.taken)
	step := min(max(at.Earliest.Sub(h.time), passed), catchUp*passed)
	*h = horizon{h.time.Add(step), monotonic}
	if at.Earliest.Before(h.time) {
		return at.Earliest
	}
	return h.time
}

// Overdue is how late the next key is by any clock, or by how much a wrong clock has postponed it.
func (v *Vault) Overdue(c Settings, earliest, latest time.Time) time.Duration {
	due := c.due(v.known)
	if due.IsZero() {
		return 0
	}
	return max(latest.Sub(due), c.postponement(v.known.newest(), earliest))
}
