// Package revocation holds the list of revoked tokens, the contract for storing
// it, and the format in which the feed carries it to verifiers.
//
// Entries are only ever added, raised or left to expire. Two lists can
// therefore be merged in any order, and an entry can be delivered twice.
package revocation

import (
	"context"
	"fmt"
	"time"
)

const (
	// MaxTTL is the longest life of any token.
	MaxTTL = 30 * 24 * time.Hour
	// MaxLeeway is the most that any verifier may add to a token's life.
	MaxLeeway = 5 * time.Minute

	// margin allows for an error in the clock of the node that prunes, and for a token
	// that was being signed while its entry was written.
	margin = time.Minute
)

// Kind says what an entry's ID names.
type Kind byte

const (
	// Token revokes the token whose jti is the ID.
	Token Kind = 't'
	// User revokes the tokens of the username whose epoch is below the entry's.
	User Kind = 'u'
	// Grant revokes the shared tokens whose grant claim is the ID.
	Grant Kind = 'g'
	// Lists revokes the shared tokens whose lists_epoch is below the entry's epoch. Its ID is
	// AllLists. It is written when a store loses access lists, and with them the IDs of grants.
	Lists Kind = 'l'
	// Record revokes no token and is not sent in the feed. It tells nodes that any
	// copy of a stored user or list with a version below the entry's epoch is out of date.
	Record Kind = 'r'
)

// AllLists is the ID of the one entry of kind Lists.
const AllLists = "*"

var kindNames = map[Kind]string{Token: "token", User: "user", Grant: "grant", Lists: "lists", Record: "record"}

// MarshalText returns the kind's name in the feed.
func (k Kind) MarshalText() ([]byte, error) {
	name, ok := kindNames[k]
	if !ok {
		return nil, fmt.Errorf("unknown kind of revocation %q", byte(k))
	}
	return []byte(name), nil
}

// UnmarshalText refuses a kind it does not know: skipping it would let revoked
// tokens pass.
func (k *Kind) UnmarshalText(text []byte) error {
	for kind, name := range kindNames {
		if name == string(text) {
			*k = kind
			return nil
		}
	}
	return fmt.Errorf("unknown kind of revocation %.20q; upgrade this program", text)
}

// Entry revokes one token or a group of them.
type Entry struct {
	Kind Kind   `json:"kind"`
	ID   string `json:"id"`
	// Epoch orders the entries of one user. It is below 2^53.
	Epoch int64 `json:"epoch,omitempty"`
	// Expires is the Unix second from which the entry may be dropped: every token that it covers has expired.
	Expires int64 `json:"expires"`
}

// KeepUntil returns the Expires of an entry whose last token expires at exp.
func KeepUntil(exp time.Time) int64 { return exp.Add(MaxLeeway + margin).Unix() }

// Store makes entries durable.
type Store interface {
	// Revoke returns nil only once the entries would survive a crash and are in this
	// node's List. After an error they may or may not hold, and a retry is safe.
	Revoke(ctx context.Context, entries ...Entry) error
}
