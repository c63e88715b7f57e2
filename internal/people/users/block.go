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

// A block is an entry and no field of the record. So it holds for users whom only UMS knows, and no
// write of a record, whether from a PUT, an import or a backup, can lift it.

const revocationsPerWrite = 1000

// ErrBlocked is the answer to a blocked user's right secret.
var ErrBlocked = fault.Because("blocked", fault.New(fault.Blocked, "this user is blocked; ask support"))

// Block ends a user's tokens, and refuses them until Unblock or Erase. The user need not be stored.
func (su *StoredUsers) Block(ctx context.Context, by, username string) error {
	if !phone.Valid(username) {
		return ErrBadUsername
	}
	err := ledger.Retry(ctx, func() error {
		// The block comes first, so that no token gets the new epoch before the block shows.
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
			revoking = su.revocation(username) // a node that knows no blocks may have issued tokens meanwhile
		}
		was = su.ledger.Unblocking(username, &revoking)
		return su.store.SwapUsers(ctx, nil, revoking)
	})
	if err == nil && was {
		su.log.Audit("user_unblocked", logging.User(username), logging.By(by))
	}
	return was, err
}

// RevokeBlocked ends the tokens of all blocked users. A store that lacked their blocks for a while may have
// issued some that the blocks' own revocations do not cover.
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
