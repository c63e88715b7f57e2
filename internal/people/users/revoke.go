package users

import (
	"context"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/monitoring/logging"
	"github.com/wonlycloud/ams/internal/protocol/phone"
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
	terms.Raise(d.ledger.NextEntry(revocation.User, username, 0))
	return terms
}

// Erase removes a user with their tokens, lists and grants, and reports whether they
// were stored. After an error, repeat it.
func (d *Directory) Erase(ctx context.Context, by, username string) (stored bool, err error) {
	if !phone.Valid(username) {
		return false, ErrBadUsername
	}
	// The first write ends the user's tokens and voids their lists and grants, however many there
	// are. Removing those takes longer, and revokes the tokens of the user's guests.
	err = ledger.Retry(ctx, func() error {
		records, err := d.store.Users(ctx, username)
		if err != nil {
			return err
		}
		swap, terms := Swap{Username: username}, d.revocation(username)
		if stored = records[0] != nil; stored {
			swap.Was = records[0].Version
		}
		void := d.ledger.NextEntry(revocation.Record, username, swap.Was)
		terms.Raise(void)
		terms.Revoke = append(terms.Revoke, d.ledger.Erasure(username, void.Epoch))
		return d.store.SwapUsers(ctx, []Swap{swap}, terms)
	})
	if err != nil {
		return false, err
	}
	d.log.Audit("user_erased", logging.User(username), logging.By(by))
	return stored, d.lists.Erase(ctx, username)
}
