package keyvault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/settings/config"
	"github.com/wonlycloud/ams/internal/settings/keyfile"
	"github.com/wonlycloud/ams/internal/util/atomicfile"
	"github.com/wonlycloud/ams/jwtutil"
)

// revokedFile lists, in the data folder, the ids of revoked keys. It is for a store that goes back
// in time while no node runs.
const revokedFile = "revoked-keys"

// Store holds the sealed keys.
type Store interface {
	// Keys returns the state that has them, and a time that has come by every clock.
	Keys(ctx context.Context) (ledger.State, time.Time, error)
	// SwapKeys replaces them if the state is still at the version, or fails with ledger.ErrRace.
	SwapKeys(ctx context.Context, version int64, next ledger.SealedKeys) error
}

// Settings are the settings, and the keys that they list.
type Settings struct {
	*config.Config
	Listed jwtutil.Ring
}

func (c Settings) life() int64 {
	return int64((c.Token.TTL + c.Token.Leeway + time.Second - 1) / time.Second)
}

func (c Settings) secrets() []string {
	return slices.DeleteFunc([]string{c.KeyRotation.SealSecret, c.KeyRotation.PreviousSealSecret}, func(s string) bool { return s == "" })
}

// Vault is one process's view of the keys. It is not safe for concurrent use.
type Vault struct {
	store Store
	// known has all that was ever read, so that a store which goes back in time gets it again.
	known schedule
	// parsed has its keys by their id, and is replaced, never changed.
	parsed map[string]jwtutil.Key
	// stores are the lifetimes in which it was read.
	stores []string
	// noted is the revocations that are in revokedFile.
	noted schedule
}

// Open reads the revocations that this machine has noted, and nothing of the store yet.
func Open(store Store, dataDir string) (*Vault, error) {
	v := &Vault{store: store}
	data, err := os.ReadFile(filepath.Join(dataDir, revokedFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("data_dir: %w", err)
	}
	for id := range strings.FieldsSeq(string(data)) {
		v.known = v.known.merge(schedule{{ID: id, Revoked: true}})
	}
	v.noted = v.known
	return v, nil
}

// note writes revokedFile. A node with a shared store need not have a folder to write to.
func (v *Vault) note(dataDir string) {
	revoked := schedule(nil).merge(v.known.revocations())
	if slices.Equal(revoked, v.noted) {
		return
	}
	var text strings.Builder
	for _, e := range revoked {
		text.WriteString(e.ID + "\n")
	}
	if v.noted = revoked; atomicfile.MkdirAll(dataDir) == nil {
		_ = atomicfile.Replace(filepath.Join(dataDir, revokedFile), atomicfile.Bytes([]byte(text.String())))
	}
}

// view is the store at one moment.
type view struct {
	version int64
	now     time.Time
	stored  schedule
	settled bool
}

func (v *Vault) read(ctx context.Context, c Settings) (at view, err error) {
	state, now, err := v.store.Keys(ctx)
	if err != nil {
		return at, err
	}
	at = view{version: state.Version, now: now, settled: len(state.Keys) == 1}
	var closed []string
	for _, sealed := range state.Keys {
		s, settled, err := unseal(sealed, c.secrets())
		if errors.Is(err, ErrWrongSecret) {
			closed = append(append(closed, sealed.IDs...), sealed.Revoked...)
		} else if err != nil {
			return at, err
		}
		at.stored, at.settled = at.stored.merge(s), at.settled && settled
	}
	// A store that went back to before a change of the secret has an older copy beside the one that nodes gave it back.
	if len(state.Keys) > 0 && (len(at.stored) == 0 || slices.ContainsFunc(closed, func(id string) bool { return at.stored.index(id) < 0 })) {
		return at, ErrWrongSecret
	}
	if !slices.ContainsFunc(v.stores, func(id string) bool { return slices.Contains(state.Stores, id) }) {
		// Nobody vouches for the store that they were of, and it may have revoked one unseen.
		v.known = v.known.revocations()
	}
	v.stores = state.Stores
	return at, v.remember(v.known.merge(at.stored), c)
}

func (v *Vault) remember(s schedule, c Settings) error {
	parsed := map[string]jwtutil.Key{}
	for _, e := range s {
		if key, known := v.parsed[e.ID]; known && e.PEM != "" {
			parsed[e.ID] = key
		} else if e.PEM != "" {
			keys, err := jwtutil.ParseKeys([]byte(e.PEM))
			if err != nil {
				return err
			}
			parsed[e.ID] = keys[0]
		}
	}
	v.known, v.parsed = s, parsed
	v.note(c.DataDir)
	return nil
}

// Read takes in the store's keys, and writes nothing to it.
func (v *Vault) Read(ctx context.Context, c Settings) error {
	_, err := v.read(ctx, c)
	return err
}

// Ring returns the listed keys and the vault's, as last read.
func (v *Vault) Ring(c Settings, now time.Time) jwtutil.Ring {
	return v.known.ring(v.parsed, c, now)
}

// Snapshot returns a vault for Ring alone, which stays as this one is now.
func (v *Vault) Snapshot() *Vault { return &Vault{known: v.known, parsed: v.parsed} }

// update stores what edit makes of the keys. Edit may run again.
func (v *Vault) update(ctx context.Context, c Settings, edit func(s schedule, now time.Time) (schedule, error)) error {
	return ledger.Retry(ctx, func() error {
		at, err := v.read(ctx, c)
		if err != nil {
			return err
		}
		next := v.known
		if !next.begun() && len(c.Keys) == 0 && len(c.Listed) == 1 {
			next = next.merge(schedule{{ID: c.Listed[0].ID(), Adopted: true}})
		}
		next, err = edit(next.tended(at.now, c.life()), at.now)
		if err != nil {
			return err
		}
		if !at.settled || !slices.Equal(next, at.stored) {
			sealed, err := seal(next, c.secrets())
			if err == nil {
				err = v.store.SwapKeys(ctx, at.version, sealed)
			}
			if err != nil {
				return err
			}
		}
		return v.remember(next, c)
	})
}

// start returns when a key that is made now may sign: after the lead, unless no other key can.
func (c Settings) start(s schedule, now time.Time, lead time.Duration) time.Time {
	_, listedSigns := s.listed(c).Signer(now)
	if lead == 0 || (!listedSigns && s.newest().PEM == "") {
		return now
	}
	return now.Add(lead + spread/2 + time.Second - 1)
}

// due returns when the next key is to be made.
func (c Settings) due(s schedule) time.Time {
	newest, r := s.newest(), c.KeyRotation
	if newest.PEM == "" {
		return time.Time{}
	}
	return time.Unix(newest.SignFrom, 0).Add(max(r.Every-r.Lead-spread, 0))
}

// Tend does what is due: it makes the next key, erases retired ones, and gives the store what it lacks.
func (v *Vault) Tend(ctx context.Context, c Settings) error {
	return v.update(ctx, c, func(s schedule, now time.Time) (_ schedule, err error) {
		if !now.Before(c.due(s)) {
			s, _, err = s.with(c.KeyRotation.Algorithm, c.start(s, now, c.KeyRotation.Lead), c.life())
		}
		return s, err
	})
}

// Overdue is for how long the next key should have been there.
func (v *Vault) Overdue(c Settings, now time.Time) time.Duration {
	if due := c.due(v.known); !due.IsZero() {
		return max(now.Sub(due), 0)
	}
	return 0
}

// Rotate adds a key now, in place of any that waits for its turn.
func (v *Vault) Rotate(ctx context.Context, c Settings, r keyfile.Rotation) (done keyfile.Rotated, err error) {
	err = v.update(ctx, c, func(s schedule, now time.Time) (_ schedule, err error) {
		done = keyfile.Rotated{}
		if newest := s.newest(); r.IfOlderThan > 0 && newest.PEM != "" && now.Sub(time.Unix(newest.SignFrom, 0)) < r.IfOlderThan {
			return s, nil
		}
		ring := s.ring(v.parsed, c, now)
		signer, _ := ring.Signer(now)
		lead := r.Lead
		for _, key := range ring {
			waits := key.CanSign() && key.SignFrom.After(now)
			own := s.index(key.ID()) >= 0
			// One whose turn is at hand stays, since a node may sign with it before it hears of this.
			if (r.RevokeCurrent && (waits || r.RevokeAll || key.ID() == signer.ID())) || (own && key.SignFrom.After(now.Add(2*spread))) {
				s = s.merge(schedule{{ID: key.ID(), Revoked: r.RevokeCurrent, Skipped: waits}})
				done.Dropped = append(done.Dropped, key)
			}
		}
		if r.RevokeCurrent {
			lead = 0
		}
		s, done.Key, err = s.with(cmp.Or(r.Algorithm, c.KeyRotation.Algorithm), c.start(s, now, lead), c.life())
		return s, err
	})
	return done, err
}
