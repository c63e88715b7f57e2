package admin

import (
	"context"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/rules"
)

type keysAt struct {
	State ledger.State
	Now   time.Time
}

type keysSwap struct {
	Version int64
	Next    ledger.SealedKeys
}

var (
	readKeys = define("read_keys", func(_ context.Context, s *rules.Service, _ done) (keysAt, error) {
		return keysAt{s.Ledger.State(), s.Ledger.Earliest()}, nil
	})
	swapKeys = define("swap_keys", func(ctx context.Context, s *rules.Service, swap keysSwap) (swapped bool, err error) {
		for _, kid := range swap.Next.Revoked {
			// As an entry it is in backups too, and holds with key_rotation turned off.
			if err := s.Revocations.Revoke(ctx, ledger.KeyRevocation(kid)); err != nil {
				return false, err
			}
		}
		err = s.Revocations.UpdateState(ctx, func(state *ledger.State) bool {
			state.Keys, swapped = []ledger.SealedKeys{swap.Next}, state.Version == swap.Version
			return swapped
		})
		return swapped, err
	})
)

// Keys implements keyvault.Store.
func (c *Client) Keys(ctx context.Context) (ledger.State, time.Time, error) {
	at, err := readKeys(ctx, c, done{})
	return at.State, at.Now, err
}

// SwapKeys implements keyvault.Store.
func (c *Client) SwapKeys(ctx context.Context, version int64, next ledger.SealedKeys) error {
	swapped, err := swapKeys(ctx, c, keysSwap{version, next})
	if err == nil && !swapped {
		return ledger.ErrRace
	}
	return err
}
