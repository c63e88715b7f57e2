package users

import (
	"bytes"
	"cmp"
	"context"
	"strings"

	"github.com/wonlycloud/ams/internal/protocol/phone"
	"github.com/wonlycloud/ams/revocation"
)

// A change leaves an entry that makes older copies of the user's record void. That is not enough where the
// store loses the change and then takes another: the new record would have the old value of each field that
// was left out, under a higher version. So a change that takes something away leaves an entry for its field too.

// The IDs of those entries are a prefix and the username.
const (
	secretPrefix   = "secret:"
	attitudePrefix = "attitude:"
	accountPrefix  = "ys7:"
)

// Given has the version at which each field of a record was last set. Zero means the record's own version.
type Given struct {
	Secret   int64 `json:"secret_key,omitempty"`
	Attitude int64 `json:"max_attitude,omitempty"`
	Account  int64 `json:"ys7_account_id,omitempty"`
}

func (r *Record) given() Given {
	g := r.Given
	return Given{cmp.Or(g.Secret, r.Version), cmp.Or(g.Attitude, r.Version), cmp.Or(g.Account, r.Version)}
}

// carried returns the versions of the old record's fields that the input leaves out.
func (in Input) carried(old *Record) (g Given) {
	was := old.given()
	if in.Secret == nil {
		g.Secret = was.Secret
	}
	if in.MaxAttitude == nil {
		g.Attitude = was.Attitude
	}
	if in.YS7AccountID == nil {
		g.Account = was.Account
	}
	return g
}

// fieldEntries returns the entries for what a change takes away.
func (su *StoredUsers) fieldEntries(old, next *Record) (entries []revocation.Entry) {
	add := func(prefix string, version int64) {
		entries = append(entries, su.ledger.Entry(revocation.Record, prefix+next.Username, version))
	}
	given := next.given()
	if !bytes.Equal(old.Hash, next.Hash) {
		add(secretPrefix, given.Secret)
	}
	if !next.MaxAttitude.Allows(old.MaxAttitude) {
		add(attitudePrefix, given.Attitude)
	}
	if next.YS7AccountID != old.YS7AccountID {
		add(accountPrefix, given.Account)
	}
	return entries
}

// floor is the minimum versions that a user's record and its fields must have. Read it before the record, or a
// change made in between would look like a rollback.
type floor struct {
	version int64
	fields  Given
}

func (su *StoredUsers) floorOf(username string) floor {
	epoch := func(prefix string) int64 { return su.ledger.List.Epoch(revocation.Record, prefix+username) }
	return floor{epoch(""), Given{epoch(secretPrefix), epoch(attitudePrefix), epoch(accountPrefix)}}
}

// voids reports whether the record lacks a change, because the store has gone back in time.
func (f floor) voids(r *Record) bool {
	given := r.given()
	return r.Version < f.version ||
		given.Secret < f.fields.Secret || given.Attitude < f.fields.Attitude || given.Account < f.fields.Account
}

// readValid returns each user's record, or nil if it is absent or void, and the number of void records.
func (su *StoredUsers) readValid(ctx context.Context, names ...string) (records []*Record, void int, err error) {
	floors := make([]floor, len(names))
	for i, name := range names {
		floors[i] = su.floorOf(name)
	}
	records, err = su.store.Users(ctx, names...)
	if err != nil {
		return nil, 0, err
	}
	for i, record := range records {
		if record != nil && floors[i].voids(record) {
			records[i] = nil
			void++
		}
	}
	return records, void, nil
}

// Changed returns the user whose older records an entry makes void, if it is such an entry.
func Changed(e revocation.Entry) (username string, ok bool) {
	username = e.ID
	for _, prefix := range []string{secretPrefix, attitudePrefix, accountPrefix} {
		username = strings.TrimPrefix(username, prefix)
	}
	return username, e.Kind == revocation.Record && phone.Valid(username)
}
