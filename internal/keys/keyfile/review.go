package keyfile

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
)

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// signerChanges returns the moments, in order, at which the signer can change.
func signerChanges(ring jwtutil.Ring) []time.Time {
	var moments []time.Time
	for _, k := range ring {
		moments = append(moments, k.SignFrom, k.RetireAt)
	}
	slices.SortFunc(moments, time.Time.Compare)
	return slices.CompactFunc(slices.DeleteFunc(moments, time.Time.IsZero), time.Time.Equal)
}

// SignerEnds returns the first moment from now on at which no key can sign, if there is one.
func SignerEnds(ring jwtutil.Ring, now time.Time) (time.Time, bool) {
	for _, t := range append([]time.Time{now}, signerChanges(ring)...) {
		if _, ok := ring.Signer(t); !ok && !t.Before(now) {
			return t, true
		}
	}
	return time.Time{}, false
}

// SignsUntil returns when a key finally stops signing, or zero if it never signs or never stops.
func SignsUntil(ring jwtutil.Ring, key jwtutil.Key) (until time.Time) {
	for _, t := range signerChanges(ring) {
		before, _ := ring.Signer(t.Add(-time.Nanosecond))
		after, _ := ring.Signer(t)
		if after.ID() == key.ID() {
			until = time.Time{}
		} else if before.ID() == key.ID() {
			until = t
		}
	}
	return until
}

// Review returns warnings about a ring that was loaded without error from the settings.
func Review(c *settings.Config, ring jwtutil.Ring, now time.Time) (warnings []string) {
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	for i, key := range ring {
		if IsRevoked(key) {
			warn("the key of %s is revoked; take it off the list, and delete the file", Schedule(c)[i].File)
			continue
		}
		if until := SignsUntil(ring, key); !c.KeyRotation.On() && !until.IsZero() && !key.RetireAt.IsZero() {
			if last := until.Add(c.Token.TTL + c.Token.Leeway); key.RetireAt.Before(last) && now.Before(last) {
				warn("keys[%d] retires at %s under live tokens: it signs until %s, "+
					"so set its retire_at to %s or later, after another key has taken over",
					i, stamp(key.RetireAt), stamp(until), stamp(last))
			}
		}
		if j := slices.IndexFunc(ring[:i], func(k jwtutil.Key) bool {
			return k.CanSign() && k.RetireAt.IsZero() && k.SignFrom.Equal(key.SignFrom)
		}); j >= 0 && key.CanSign() {
			warn("keys[%d] and keys[%d] have the same sign_from, so the later in the list signs; "+
				"give the newer key a later one", j, i)
		}
		file := Schedule(c)[i].File
		hasModes := runtime.GOOS != "windows"
		isPrivate := key.CanSign() && Schedule(c)[i].Agent == ""
		if info, err := os.Stat(file); err == nil && hasModes && isPrivate && info.Mode().Perm()&0o004 != 0 {
			warn("every user of this machine can read the private key %s; chmod 600 it", file)
		}
	}
	if end, ok := SignerEnds(ring, now); ok && end.After(now) && !c.KeyRotation.On() {
		warn(`keys: the schedule has no signer from %s, and no token can be issued then; `+
			`add a key with "ams keys rotate"`, stamp(end))
	}
	return append(warnings, AskAgents(c, ring, now)...)
}
