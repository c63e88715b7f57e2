package users

import (
	"bytes"
	"context"
	"log/slog"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/monitoring/logging"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/protocol/phone"
	"github.com/wonlycloud/ams/internal/util/bounded"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

// Lists are the access lists, as far as a change to a user concerns them. Both
// methods can be repeated, and fail with a fault.
type Lists interface {
	// Cap limits what the owner's lists give, and revokes the tokens above that.
	Cap(ctx context.Context, owner string, attitude jwtutil.Attitude) error
	// Erase removes the user's lists and the grants they hold, and revokes their tokens.
	Erase(ctx context.Context, username string) error
}

// Directory is the stored users.
type Directory struct {
	store  Store
	lists  Lists
	ledger *ledger.Ledger
	log    *logging.Log
	now    func() time.Time
	cache  *bounded.Table[phone.Key, cached]
}

// NewDirectory returns the users of a store that reports to the ledger.
func NewDirectory(store Store, lists Lists, l *ledger.Ledger, log *logging.Log, now func() time.Time) *Directory {
	return &Directory{store, lists, l, log, now, bounded.NewTable[phone.Key, cached](CacheSize)}
}

// Tally counts what storing some users did.
type Tally struct {
	Added     int `json:"added"`
	Changed   int `json:"changed"`
	Unchanged int `json:"unchanged"`
}

// Add sums two tallies.
func (t Tally) Add(u Tally) Tally {
	return Tally{t.Added + u.Added, t.Changed + u.Changed, t.Unchanged + u.Unchanged}
}

// change is a user's record before and after; old is nil for a new user.
type change struct {
	old, next *Record
	revokes   bool
}

// plan is a write of several users.
type plan struct {
	swaps   []Swap
	terms   ledger.Terms
	changes []change
}

// Put stores users, all or none; no username may come twice. A new secret or a lower
// max_attitude revokes the user's tokens, in the same write. A dry run only counts.
func (d *Directory) Put(ctx context.Context, by string, inputs []Input, dryRun bool) (Tally, error) {
	for _, in := range inputs {
		if err := in.Validate(); err != nil {
			return Tally{}, err
		}
	}
	unchanged := make([]bool, len(inputs))
	tally, err := d.rewrite(ctx, by, usernames(inputs), dryRun, func(i int, old *Record) (change, error) {
		next, err := inputs[i].apply(old)
		unchanged[i] = next == nil
		return change{next: next, revokes: next != nil && old == nil && d.mayHaveTokens(inputs[i])}, err
	})
	for i, in := range inputs {
		// This may be the retry of a change that failed before it reached the lists. A change leaves
		// an entry, which spares an import looking at the lists of all the others.
		if err == nil && !dryRun && unchanged[i] && in.MaxAttitude != nil && (len(inputs) == 1 || d.ledger.List.Has(revocation.Record, in.Username)) {
			profile, _ := in.profile(Profile{})
			err = d.lists.Cap(ctx, in.Username, profile.MaxAttitude)
		}
	}
	return tally, err
}

// mayHaveTokens reports whether a user who is not stored may have live tokens of another secret,
// or above the new max_attitude, because the store has lost their record.
func (d *Directory) mayHaveTokens(in Input) bool {
	floor := d.ledger.List.Epoch(revocation.Record, in.Username)
	if floor == 0 && time.Unix(d.ledger.State().LostWrites, 0).Add(revocation.MaxTTL).Before(d.ledger.Earliest()) {
		return false
	}
	last, remembered := d.cache.Get(phone.KeyOf(in.Username))
	profile, _ := in.profile(Profile{})
	return !remembered || last.version < floor || !matches(last.salt[:], last.hash[:], *in.Secret) || !profile.MaxAttitude.Allows(last.profile.Value().MaxAttitude)
}

// apply returns the record that the input makes of old, or nil if that changes nothing.
func (in Input) apply(old *Record) (*Record, error) {
	next := Record{Username: in.Username}
	if old != nil {
		next = *old
	} else if in.Secret == nil {
		return nil, fault.New(fault.BadRequest, "secret_key is missing, and a new user needs one")
	}
	var err error
	if next.Profile, err = in.profile(next.Profile); err != nil {
		return nil, err
	}
	if in.Secret != nil && (old == nil || !matches(old.Salt, old.Hash, *in.Secret)) {
		next.Salt = NewSalt()
		sum := Digest(next.Salt, *in.Secret)
		next.Hash = sum[:]
	} else if next.Profile == old.Profile {
		return nil, nil
	}
	next.Version = 0
	return &next, nil
}

// editor says what becomes of the user at an index. No next record leaves them alone, and one
// without a version has one assigned.
type editor func(i int, old *Record) (change, error)

// rewrite stores what edit makes of each user.
func (d *Directory) rewrite(ctx context.Context, by string, names []string, dryRun bool, edit editor) (Tally, error) {
	var p plan
	err := ledger.Retry(ctx, func() (err error) {
		if p, err = d.plan(ctx, names, edit); err != nil || dryRun {
			return err
		}
		// Lists are lowered first, so that a retry after a crash still sees work to do.
		if err := d.capLists(ctx, p.changes, jwtutil.Read); err != nil {
			return err
		}
		// Even with nothing to swap: this may be the retry of a write that is visible
		// and not yet durable.
		return d.store.SwapUsers(ctx, p.swaps, p.terms)
	})
	if err != nil {
		return Tally{}, err
	}
	tally := Tally{Unchanged: len(names) - len(p.changes)}
	for _, c := range p.changes {
		if c.old == nil {
			tally.Added++
		} else {
			tally.Changed++
		}
	}
	if dryRun {
		return tally, nil
	}
	d.audit(by, p.changes, len(names) > 1)
	if err := d.capLists(ctx, p.changes, jwtutil.Write); err != nil {
		return tally, err
	}
	return tally, d.declare(ctx, ledger.UsersNew, ledger.UsersNone)
}

func (d *Directory) plan(ctx context.Context, names []string, edit editor) (plan, error) {
	stored, err := d.store.Users(ctx, names...)
	if err != nil {
		return plan{}, err
	}
	var p plan
	list := &d.ledger.List
	for i, name := range names {
		old, was, floor := stored[i], int64(0), list.Epoch(revocation.Record, name)
		if old != nil {
			if was = old.Version; was < floor {
				old = nil
			}
		}
		c, err := edit(i, old)
		if err != nil {
			return plan{}, err
		}
		next := c.next
		if c.old = old; next == nil {
			continue
		}
		if next.Version == 0 {
			next.Version = d.ledger.NextEpoch(max(was, floor))
		}
		if old == nil {
			// A new user needs no entry, which keeps an import out of the list.
			p.terms.Unless = append(p.terms.Unless, revocation.Entry{Kind: revocation.Record, ID: name, Epoch: next.Version + 1})
		} else {
			c.revokes = !bytes.Equal(old.Hash, next.Hash) || !next.MaxAttitude.Allows(old.MaxAttitude)
			p.terms.Raise(d.ledger.Entry(revocation.Record, name, next.Version))
		}
		if c.revokes {
			e := d.ledger.NextEntry(revocation.User, name, next.Epoch)
			next.Epoch = e.Epoch
			p.terms.Raise(e)
		}
		p.swaps, p.changes = append(p.swaps, Swap{name, was, next}), append(p.changes, c)
	}
	return p, nil
}

// capLists passes each changed max_attitude up to ceiling on to the user's lists.
func (d *Directory) capLists(ctx context.Context, changes []change, ceiling jwtutil.Attitude) error {
	for _, c := range changes {
		if c.old != nil && c.old.MaxAttitude != c.next.MaxAttitude && ceiling.Allows(c.next.MaxAttitude) {
			if err := d.lists.Cap(ctx, c.next.Username, c.next.MaxAttitude); err != nil {
				return err
			}
		}
	}
	return nil
}

// audit leaves out the new users of a batch: its caller writes one line for them all.
func (d *Directory) audit(by string, changes []change, batch bool) {
	for _, c := range changes {
		event := "user_changed"
		if c.old == nil {
			if event = "user_added"; batch {
				continue
			}
		}
		d.log.Audit(event, logging.User(c.next.Username), logging.By(by),
			slog.String("max_attitude", string(c.next.MaxAttitude)), slog.Bool("tokens_revoked", c.revokes))
	}
}
