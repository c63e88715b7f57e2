package keyvault

import (
	"cmp"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/jwtutil"
)

const (
	// spread is how long a change may take to reach every node.
	spread = time.Second
	// keptErased is how many retired keys are remembered, so that an older copy cannot bring them back.
	keptErased = 16
)

// entry is a key, or the record of an erased key. Times are Unix seconds.
type entry struct {
	ID string `json:"kid"`
	// PEM is empty once the key is erased.
	PEM      string `json:"pem,omitempty"`
	SignFrom int64  `json:"sign_from,omitempty"`
	// Wait is how far ahead SignFrom was when the key was made, in seconds. A key of an earlier release has none.
	Wait int64 `json:"wait,omitempty"`
	// Life is the longest time that one of its tokens is accepted, in seconds.
	Life int64 `json:"life,omitempty"`
	// Revoked is permanent, and also applies to a key that the settings list.
	Revoked bool `json:"revoked,omitempty"`
	// Adopted marks the key of the first start, whose private half stays in its file.
	// No setting lists that key, so this schedule decides when it retires.
	Adopted bool `json:"adopted,omitempty"`
	// Skipped marks a key that was dropped before it signed, and so never replaced the key before it.
	Skipped bool `json:"skipped,omitempty"`
}

// schedule is in the order of SignFrom. A key's revocation or erasure survives a merge in either order.
type schedule []entry

func (s schedule) index(id string) int {
	return slices.IndexFunc(s, func(e entry) bool { return e.ID == id })
}

// merge takes SignFrom from the other schedule, since a correction for a wrong clock may move it either way.
func (s schedule) merge(other schedule) schedule {
	s = slices.Clone(s)
	for _, e := range other {
		i := s.index(e.ID)
		if i < 0 {
			s = append(s, e)
			continue
		}
		known := &s[i]
		known.Adopted = known.Adopted || e.Adopted
		known.SignFrom = cmp.Or(e.SignFrom, known.SignFrom)
		known.Wait, known.Life = max(known.Wait, e.Wait), max(known.Life, e.Life)
		if known.Revoked, known.Skipped = known.Revoked || e.Revoked, known.Skipped || e.Skipped; e.PEM == "" {
			known.PEM = ""
		}
	}
	slices.SortFunc(s, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.SignFrom, b.SignFrom), cmp.Compare(a.ID, b.ID))
	})
	return s
}

// revoking returns the schedule with these keys revoked.
func (s schedule) revoking(kids []string) schedule {
	var revoked schedule
	for _, kid := range kids {
		revoked = append(revoked, entry{ID: kid, Revoked: true})
	}
	return s.merge(revoked)
}

// kids returns the keys that are revoked, and those that are neither revoked nor erased.
func (s schedule) kids() (revoked, live []string) {
	for _, e := range s {
		if e.Revoked {
			revoked = append(revoked, e.ID)
		} else if e.PEM != "" {
			live = append(live, e.ID)
		}
	}
	return revoked, live
}

// signsUntil returns when the next key takes over from key i, or zero if there is none.
func (s schedule) signsUntil(i int) int64 {
	for _, next := range s[i+1:] {
		if !next.Skipped && next.SignFrom != 0 {
			return next.SignFrom
		}
	}
	return 0
}

// retireAt returns when a key's last token has expired, or zero while it has no successor.
func (s schedule) retireAt(i int) int64 {
	if until := s.signsUntil(i); until != 0 {
		return until + s[i].Life + int64(2*spread/time.Second)
	}
	return 0
}

// newest returns the key that signs last, or a zero entry.
func (s schedule) newest() entry {
	for _, e := range slices.Backward(s) {
		if !e.Skipped {
			return e
		}
	}
	return entry{}
}

// tended erases the keys that had retired by the horizon, and forgets the oldest erased keys.
// It raises Life to at least life for each key that may still sign.
func (s schedule) tended(now, horizon time.Time, life int64) schedule {
	s = slices.Clone(s)
	for i := range s {
		until := s.signsUntil(i)
		maySign := until == 0 || until > now.Add(-2*spread).Unix()
		if (s[i].PEM != "" || s[i].Adopted) && maySign {
			s[i].Life = max(s[i].Life, life)
		} else if end := s.retireAt(i); end != 0 && end <= horizon.Unix() {
			s[i].PEM = ""
		}
	}
	forgotten := len(s) - keptErased
	for i, e := range s {
		if e.PEM != "" || (e.Adopted && s.retireAt(i) > horizon.Unix()) {
			forgotten = i - keptErased
			break
		}
	}
	var kept schedule
	for i, e := range s {
		if i >= forgotten || e.Revoked {
			kept = append(kept, e)
		}
	}
	return kept
}

// with returns the schedule with a new key that signs last, from a time or as soon after as it can.
func (s schedule) with(algorithm string, from, now time.Time, life int64) (schedule, jwtutil.Key, error) {
	key, err := keyfile.Generate(algorithm)
	e := entry{ID: key.ID(), PEM: key.PEM(), SignFrom: max(from.Unix(), s.newest().SignFrom+1), Life: life}
	e.Wait = max(from.Unix()-now.Unix(), 1)
	key.SignFrom = time.Unix(e.SignFrom, 0)
	return s.merge(schedule{e}), key.Key, err
}

// ring returns the listed keys and then the schedule's. Once a scheduled key signs, listed keys only verify.
func (s schedule) ring(parsed map[string]jwtutil.Key, c Settings, now time.Time) jwtutil.Ring {
	var own jwtutil.Ring
	for i, e := range s {
		if e.PEM == "" {
			continue
		}
		key := parsed[e.ID]
		if key.SignFrom = time.Unix(e.SignFrom, 0); s.retireAt(i) != 0 {
			key.RetireAt = time.Unix(s.retireAt(i), 0)
		}
		if until := s.signsUntil(i); until != 0 && until <= now.Unix() {
			key = key.WithSigner(nil) // even if its successor was revoked: a later token would outlive RetireAt
		}
		own = append(own, key)
	}
	_, signs := own.Signer(now)
	ring := s.listed(c)
	for i := range ring {
		if signs {
			ring[i] = ring[i].WithSigner(nil)
		}
	}
	_, listedSigns := ring.Signer(now)
	if next := slices.IndexFunc(own, jwtutil.Key.CanSign); !signs && !listedSigns && next >= 0 {
		own[next].SignFrom = now.Truncate(time.Second) // this clock is behind that of the node which made it
	}
	return append(ring, own...)
}

// begun reports whether the schedule has had a key of its own.
func (s schedule) begun() bool {
	return slices.ContainsFunc(s, func(e entry) bool { return e.SignFrom != 0 })
}

// listed returns the keys of the settings that are still valid. The key of the first start is valid only if
// it was in force when the rotation began; otherwise an emptied list would bring it back.
func (s schedule) listed(c Settings) (ring jwtutil.Ring) {
	for _, key := range c.Listed {
		i, implicit := s.index(key.ID()), len(c.Keys) == 0 && s.begun()
		if (i >= 0 && s[i].Revoked) || (implicit && (i < 0 || !s[i].Adopted)) {
			continue
		}
		if implicit && s.retireAt(i) != 0 {
			key.RetireAt = time.Unix(s.retireAt(i), 0)
		}
		ring = append(ring, key)
	}
	return ring
}
