package ledger

import (
	"math"
	"strings"

	"github.com/wonlycloud/ams/revocation"
)

// Entries can only be raised, so a block and its lifting are two entries, of which the later counts.
// Neither expires. Nodes of earlier releases keep them and back them up, and do not act on them.
const (
	blockPrefix   = "block:"
	unblockPrefix = "unblock:"
)

func lasting(id string, epoch int64) revocation.Entry {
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

// Blocking returns what blocks a user. It loses the race to a lifting that this node has not heard of.
func (l *Ledger) Blocking(username string) Revoking {
	lifted := l.List.Epoch(revocation.Record, unblockPrefix+username)
	return Revoking{
		Revoke: []revocation.Entry{lasting(blockPrefix+username, l.NextEpoch(lifted))},
		Unless: []revocation.Entry{lasting(unblockPrefix+username, lifted+1)},
	}
}

// Unblocking adds what lifts a user's block to a write, and reports whether they are blocked. The write
// then loses the race to a block that this node has not heard of.
func (l *Ledger) Unblocking(username string, write *Revoking) (blocked bool) {
	block := l.List.Epoch(revocation.Record, blockPrefix+username)
	write.Unless = append(write.Unless, lasting(blockPrefix+username, block+1))
	if blocked = l.BlockedAt(username) != 0; blocked {
		write.Revoke = append(write.Revoke, lasting(unblockPrefix+username, l.NextEpoch(block)))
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

// IsUnblocking reports whether an entry lifts a block, and so is the one kind that gives access.
func IsUnblocking(e revocation.Entry) bool {
	return e.Kind == revocation.Record && strings.HasPrefix(e.ID, unblockPrefix)
}
