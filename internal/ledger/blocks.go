package ledger

import (
	"math"
	"strings"

	"github.com/wonlycloud/ams/revocation"
)

// An entry's epoch can only rise, so a block and an unblock are two entries, and the higher epoch counts.
// Neither expires. Nodes of earlier releases store these entries and back them up, but do not act on them.
const (
	blockPrefix   = "block:"
	unblockPrefix = "unblock:"
)

func permanentEntry(id string, epoch int64) revocation.Entry {
	return revocation.Entry{Kind: revocation.Record, ID: id, Epoch: epoch, Expires: math.MaxUint32}
}

// BlockedAt returns the epoch of the user's block, or zero if they are not blocked.
func (l *Ledger) BlockedAt(username string) int64 {
	block := l.List.Epoch(revocation.Record, blockPrefix+username)
	if block == 0 || block < l.List.Epoch(revocation.Record, unblockPrefix+username) {
		return 0
	}
	return block
}

// Blocking returns the write that blocks a user. The write fails with ErrRace if the store has an unblock that
// this node has not seen yet.
func (l *Ledger) Blocking(username string) Revoking {
	lifted := l.List.Epoch(revocation.Record, unblockPrefix+username)
	return Revoking{
		Revoke: []revocation.Entry{permanentEntry(blockPrefix+username, l.NextEpoch(lifted))},
		Unless: []revocation.Entry{permanentEntry(unblockPrefix+username, lifted+1)},
	}
}

// Unblocking adds the entry that lifts a user's block to a write, and reports whether the user is blocked. The
// write then fails with ErrRace if the store has a block that this node has not seen yet.
func (l *Ledger) Unblocking(username string, write *Revoking) (blocked bool) {
	block := l.List.Epoch(revocation.Record, blockPrefix+username)
	write.Unless = append(write.Unless, permanentEntry(blockPrefix+username, block+1))
	blocked = l.BlockedAt(username) != 0
	if blocked {
		write.Revoke = append(write.Revoke, permanentEntry(unblockPrefix+username, l.NextEpoch(block)))
	}
	return blocked
}

// Blocked returns all blocked users.
func (l *Ledger) Blocked() (usernames []string) {
	var entries []revocation.Entry
	for part := range revocation.Parts {
		entries = l.List.AppendPart(entries[:0], part)
		for _, e := range entries {
			username, isBlock := strings.CutPrefix(e.ID, blockPrefix)
			if isBlock && e.Kind == revocation.Record && l.BlockedAt(username) != 0 {
				usernames = append(usernames, username)
			}
		}
	}
	return usernames
}

// IsUnblocking reports whether an entry lifts a block. No other entry gives access.
func IsUnblocking(e revocation.Entry) bool {
	return e.Kind == revocation.Record && strings.HasPrefix(e.ID, unblockPrefix)
}
