package keyfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/internal/util/atomicfile"
	"github.com/wonlycloud/ams/jwtutil"
)

// reloadTime is how long a running node may go on with the settings it had.
const reloadTime = 2 * time.Second

// Rotation asks for the next key.
type Rotation struct {
	// Algorithm is the newest key's if empty.
	Algorithm string
	// Lead is how long the key is published before it signs.
	Lead time.Duration
	// IfOlderThan, unless zero, leaves a schedule alone whose newest key is younger.
	IfOlderThan time.Duration
	// RevokeCurrent takes the signer off the list, and lets the new key sign at once.
	RevokeCurrent bool
	// RevokeAll, together with RevokeCurrent, drops every other key too.
	RevokeAll bool
	// DiscardSealed revokes the keys of key_rotation that nobody can open, and lets the new key sign at once.
	DiscardSealed bool
}

// Rotated is what a rotation did. The zero value means that nothing was done.
type Rotated struct {
	Key  jwtutil.Key
	File string
	// Dropped are the keys that left the list: a revoked signer, and keys that would
	// have started to sign after the new key.
	Dropped []jwtutil.Key
	// Revoked are the kids that must never be used again, and Discarded those of them that could not be opened.
	Revoked, Discarded []string
	// FilesLeft names the files of revoked keys that are still in place.
	FilesLeft error
}

// step is what becomes of one entry of the schedule.
type step struct {
	drop     bool
	retireAt time.Time // zero leaves it as it is
}

// Rotate makes the next key and puts it into the settings file. The key is on disk before the
// settings name it, and they change in one step, so a running node never sees half of it.
func Rotate(c *settings.Config, r Rotation, now time.Time) (Rotated, error) {
	unlock, err := lock(c.Path)
	if err != nil {
		return Rotated{}, err
	}
	defer unlock()
	if c, err = settings.Load(c.Path, !c.Found); err != nil {
		return Rotated{}, err
	}
	ring, err := load(c)
	if err != nil && !errors.Is(err, ErrNoKey) {
		return Rotated{}, err
	}
	newest, born := newestKey(c, ring, now)
	if _, ends := SignerEnds(ring, now); r.IfOlderThan > 0 && !ends && now.Sub(born) < r.IfOlderThan {
		return Rotated{}, nil
	}
	i := slices.IndexFunc(ring, func(k jwtutil.Key) bool { return k.ID() == newest.ID() })
	if i >= 0 && Schedule(c)[i].Agent != "" && !r.RevokeCurrent {
		return Rotated{}, fmt.Errorf("keys[%d] is held by an agent, and the next key would be a file; "+
			"give the agent a new key, and list its public half with a sign_from", i)
	}
	key, err := Generate(cmp.Or(r.Algorithm, newest.Algorithm(), "ES256"))
	if err != nil {
		return Rotated{}, err
	}
	var steps []step
	key.SignFrom, steps = schedule(c.Token, ring, r, now)
	done := Rotated{Key: key.Key, File: c.Resolve(key.Name(now))}
	for i, s := range steps {
		if s.drop {
			done.Dropped = append(done.Dropped, ring[i])
		}
	}
	done.Revoked = r.Revokes(c, done.Dropped)
	data, err := edited(c, steps, key.Name(now), key.SignFrom)
	if err != nil {
		return Rotated{}, err
	}
	if err := key.Save(done.File); err != nil {
		return Rotated{}, err
	}
	if err := atomicfile.Replace(c.Path, atomicfile.Bytes(data)); err != nil {
		return Rotated{}, fmt.Errorf("cannot write the settings, so the new key %s is not listed: %w", done.File, err)
	}
	done.FilesLeft = Revoke(c, done.Revoked)
	return done, nil
}

// Revokes returns the kids that a rotation revokes, given the keys that it drops.
func (r Rotation) Revokes(c *settings.Config, dropped []jwtutil.Key) (kids []string) {
	if !r.RevokeCurrent {
		return nil
	}
	for _, key := range dropped {
		kids = append(kids, key.ID())
	}
	// FirstKey comes back into use whenever the settings name no other key.
	first, err := Read(settings.Files{}, c.Resolve(FirstKey))
	if err == nil && r.RevokeAll && !slices.Contains(kids, first.ID()) {
		kids = append(kids, first.ID())
	}
	return kids
}

// newestKey returns the private key that signs last, and its SignFrom,
// or the file's modification time if it has none.
func newestKey(c *settings.Config, ring jwtutil.Ring, now time.Time) (newest jwtutil.Key, born time.Time) {
	for i, k := range ring {
		if !k.CanSign() || k.Retired(now) || k.SignFrom.Before(newest.SignFrom) {
			continue
		}
		newest, born = k, k.SignFrom
		if info, err := os.Stat(Schedule(c)[i].File); born.IsZero() && err == nil {
			born = info.ModTime()
		}
	}
	return newest, born
}

func ceilSecond(t time.Time) time.Time { return t.Add(time.Second - 1).Truncate(time.Second) }

// schedule returns when the new key starts to sign, and what that means for the others.
func schedule(token settings.Token, ring jwtutil.Ring, r Rotation, now time.Time) (from time.Time, steps []step) {
	current, signing := ring.Signer(now)
	if from = ceilSecond(now.Add(r.Lead)); r.Lead == 0 || r.RevokeCurrent || !signing {
		from = now.Truncate(time.Second)
		if from.Before(current.SignFrom) {
			from = current.SignFrom
		}
	}
	handover := from
	if reloaded := ceilSecond(now.Add(reloadTime)); handover.Before(reloaded) {
		handover = reloaded
	}
	retireAt := ceilSecond(handover.Add(token.TTL + token.Leeway))
	steps = make([]step, len(ring))
	for i, k := range ring {
		pending, until := k.SignFrom.After(now), SignsUntil(ring, k)
		switch {
		case r.RevokeAll, IsRevoked(k):
			steps[i].drop = true
		case !k.CanSign() || k.Retired(now):
		case (r.RevokeCurrent && k.ID() == current.ID()) || (pending && !k.SignFrom.Before(from)):
			steps[i].drop = true
		case k.RetireAt.IsZero(), until.After(now) && (until.After(from) || until.Equal(k.RetireAt)):
			steps[i].retireAt = retireAt
		}
	}
	return from, steps
}

// edited returns the settings file with the rotation in it, in the file's own encoding.
func edited(c *settings.Config, steps []step, file string, signFrom time.Time) ([]byte, error) {
	text, err := editKeys(c.Text, steps, file, signFrom)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.Path, err)
	}
	var want []settings.Key
	for i, s := range steps {
		if key := Schedule(c)[i]; !s.drop {
			key.RetireAt = cmp.Or(s.retireAt, key.RetireAt)
			want = append(want, key)
		}
	}
	want = append(want, settings.Key{File: c.Resolve(file), SignFrom: signFrom})
	next, err := c.WithText(text)
	if err != nil || !slices.EqualFunc(want, next.Keys, func(a, b settings.Key) bool {
		return a.File == b.File && a.SignFrom.Equal(b.SignFrom) && a.RetireAt.Equal(b.RetireAt)
	}) {
		return nil, fmt.Errorf("cannot edit keys in %s: "+
			"write them there as a plain list, without aliases or AMS_KEYS_ variables", c.Path)
	}
	return c.Format.Encode(text)
}

// lock keeps two rotations from running at once. A lock that a crash left behind expires after a minute.
func lock(settings string) (unlock func(), err error) {
	path := settings + ".lock"
	for range 200 {
		f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
		if err == nil {
			return func() { _ = os.Remove(path) }, f.Close()
		}
		if !errors.Is(err, fs.ErrExist) {
			return nil, fmt.Errorf("cannot edit the settings: %w", err)
		}
		if info, err := os.Stat(path); err == nil && time.Since(info.ModTime()) > time.Minute {
			_ = os.Remove(path)
		}
		time.Sleep(50 * time.Millisecond)
	}
	return nil, fmt.Errorf("another rotation holds %s; try again in a minute", path)
}
