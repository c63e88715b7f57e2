package store

import (
	"context"
	"encoding/base64"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/util/jsontext"
	"github.com/wonlycloud/ams/jwtutil"
)

// usualRecord reads a record as SwapUsers writes it, or returns nil. Every sign-in that is not cached needs one.
func usualRecord(data []byte) *users.Record {
	r := jsontext.NewReader(string(data))
	username, salt, hash := r.String("username"), r.String("salt"), r.String("hash")
	record := &users.Record{
		Username: username,
		Profile:  users.Profile{MaxAttitude: jwtutil.Attitude(r.String("max_attitude")), YS7AccountID: r.String("ys7_account_id")},
		Version:  r.Int("version"), Epoch: r.Int("epoch"),
	}
	var saltErr, hashErr error
	record.Salt, saltErr = base64.StdEncoding.DecodeString(salt)
	record.Hash, hashErr = base64.StdEncoding.DecodeString(hash)
	if !r.Whole() || saltErr != nil || hashErr != nil || record.Validate() != nil {
		return nil
	}
	return record
}

// Users implements users.Store.
func (s *Store) Users(ctx context.Context, names ...string) ([]*users.Record, error) {
	return get(ctx, s, Users, names, usualRecord)
}

// WalkUsers implements users.Store.
func (s *Store) WalkUsers(ctx context.Context, cursor string) ([]users.Record, string, error) {
	return walk[users.Record](ctx, s, Users, cursor)
}

// SwapUsers implements users.Store.
func (s *Store) SwapUsers(ctx context.Context, swaps []users.Swap, revoking ledger.Revoking) (err error) {
	batch := Batch{Swaps: make([]Swap, len(swaps)), Revoking: revoking}
	for i, swap := range swaps {
		batch.Swaps[i] = Swap{Table: Users, Key: swap.Username, Was: versionPrefix(swap.Was)}
		if swap.New != nil {
			if batch.Swaps[i].Value, err = encode(swap.New.Version, swap.New); err != nil {
				return err
			}
		}
	}
	return s.commit(ctx, batch)
}
