package store

import (
	"context"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/people/users"
)

// Users implements users.Store.
func (s *Store) Users(ctx context.Context, names ...string) ([]*users.Record, error) {
	return get[users.Record](ctx, s, Users, names)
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
