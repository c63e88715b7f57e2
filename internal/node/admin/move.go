package admin

import (
	"context"
	"errors"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/store/backup"
)

var (
	giveUp = define("give_up", func(ctx context.Context, s *rules.Service, _ done) (had ledger.State, err error) {
		err = s.Revocations.UpdateState(ctx, func(state *ledger.State) bool {
			had, *state = *state, s.Ledger.Renewed(*state)
			return true
		})
		return had, err
	})
	inherit = define("inherit", func(ctx context.Context, s *rules.Service, earlier ledger.State) (done, error) {
		return done{}, s.Revocations.UpdateState(ctx, func(state *ledger.State) bool {
			*state = state.Inherit(earlier)
			return true
		})
	})
)

// Unchanged fails unless the store is the one that a backup was made of, and holds nothing more.
func (c *Client) Unchanged(ctx context.Context, h backup.Header, saved *backup.Summary) error {
	about, err := c.About(ctx)
	if err != nil {
		return err
	}
	if h.Store != "" && h.Store != about.Store() {
		return errors.New("the backup was not made of it, or its tokens have been moved already")
	}
	var now backup.Summary
	err = c.dump(ctx, about, func(chunk backup.Chunk) error {
		now.Add(chunk)
		return nil
	})
	if err == nil && !saved.Holds(&now) {
		err = errors.New("it has changed since the backup; make a new one")
	}
	return err
}

// TakeTokens makes the live tokens of a store that is Unchanged pass in this one, into which its
// backup has been restored. The old store stops vouching for them first, since it will not hear of
// their deletion. So they move once, and a later restore of the same backup revives none.
func (c *Client) TakeTokens(ctx context.Context, old *Client) error {
	state, err := giveUp(ctx, old, done{})
	if err == nil {
		_, err = inherit(ctx, c, state)
	}
	return err
}
