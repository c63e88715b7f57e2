package users

import (
	"context"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/phone"
	"github.com/wonlycloud/ams/revocation"
)

// Revoke ends all of a user's tokens so far. The user need not be stored.
func (d *Directory) Revoke(ctx context.Context, by, username string) error {
	if !phone.Valid(username) {
		return ErrBadUsername
	}
	err := ledger.Retry(ctx, func() error { return d.store.SwapUsers(ctx, nil, d.revocation(username)) })
	if err == nil {
		d.log.Audit("user_revoked", logging.User(username), logging.By(by))
	}
	return err
}

func (d *Directory) revocation(username string) (terms ledger.Terms) {
	now := d.now()
	terms.Raise(revocation.User, username, ledger.NextEpoch(now, d.ledger.List.Epoch(revocation.User, username)), now)
	return terms
}

// Erase removes a user with their tokens, lists and grants, and reports whether they
// were stored. After an error, repeat it.
func (d *Directory) Erase(ctx context.Context, by, username string) (stored bool, err error) {
	if !phone.Valid(username) {
		return false, ErrBadUsername
	}
	// Lists go before the record, so that a crash leaves a user who is plainly still
	// there, and again after it, for a list that the user set meanwhile.
	if err := d.lists.Erase(ctx, username); err != nil {
		return false, err
	}
	err = ledger.Retry(ctx, func() error {
		records, err := d.store.Users(ctx, username)
		if err != nil {
			return err
		}
		swap, terms, now := Swap{Username: username}, d.revocation(username), d.now()
		if stored = records[0] != nil; stored {
			swap.Was = records[0].Version
		}
		floor := d.ledger.List.Epoch(revocation.Record, username)
		terms.Raise(revocation.Record, username, ledger.NextEpoch(now, max(swap.Was, floor)), now)
		return d.store.SwapUsers(ctx, []Swap{swap}, terms)
	})
	if err != nil {
		return false, err
	}
	d.log.Audit("user_erased", logging.User(username), logging.By(by))
	return stored, d.lists.Erase(ctx, username)
}
