package users

import (
	"context"
	"slices"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/protocol/phone"
	"github.com/wonlycloud/ams/revocation"
)

// A block is an entry in the ledger, and not a field of the user's record. So it also works for users whom only
// UMS knows, and no write of a record, whether from a PUT, an import or a backup, can lift it.

const revocationsPerWrite = 1000

// ErrBlocked is the answer to a blocked user's right secret.
var ErrBlocked = fault.Because("blocked", fault.New(fault.Blocked, "this user is blocked; ask support"))

// Block revokes a user's tokens, and refuses the user until Unblock or Erase. The user need not be stored.
func (su *StoredUsers) Block(ctx context.Context, by, username string) error {
	if !phone.Valid(username) {
		return ErrBadUsername
	}
	err := ledger.Retry(ctx, func() error {
		// The block's entry is applied first, so that no token gets the new epoch before the block is visible.
		revoking := su.ledger.Blocking(username)
		revoking.Raise(su.ledger.NextEntry(revocation.User, username, 0))
		return su.store.SwapUsers(ctx, nil, revoking)
	})
	if err == nil {
		su.log.Audit("user_blocked", logging.User(username), logging.By(by))
	}
	return err
}

// Unblock lifts a block, and reports whether there was one.
func (su *StoredUsers) Unblock(ctx context.Context, by, username string) (was bool, err error) {
	if !phone.Valid(username) {
		return false, ErrBadUsername
	}
	err = ledger.Retry(ctx, func() error {
		var revoking ledger.Revoking
		if su.ledger.BlockedAt(username) != 0 {
			// A node of a release without blocks may have issued tokens during the block.
			revoking = su.revocation(username)
		}
		was = su.ledger.Unblocking(username, &revoking)
		return su.store.SwapUsers(ctx, nil, revoking)
	})
	if err == nil && was {
		su.log.Audit("user_unblocked", logging.User(username), logging.By(by))
	}
	return was, err
}

// RevokeBlocked revokes the tokens of all blocked users. While a store lacked their blocks, they may have got
// tokens that are newer than the revocations written with the blocks.
func (su *StoredUsers) RevokeBlocked(ctx context.Context) error {
	for usernames := range slices.Chunk(su.ledger.Blocked(), revocationsPerWrite) {
		var revoking ledger.Revoking
		for _, username := range usernames {
			revoking.Revoke = append(revoking.Revoke, su.ledger.NextEntry(revocation.User, username, 0))
		}
		if err := su.store.SwapUsers(ctx, nil, revoking); err != nil {
			return err
		}
	}
	return nil
}
