package ledger

import (
	"crypto/sha256"
	"encoding/base64"
	"math"

	"github.com/wonlycloud/ams/revocation"
)

// A removal is recorded by name, since the store may not hold what a backup would bring back.
// The entries are of the kind Record, which nodes of every release keep, back up and write back,
// under IDs that no username can have.

func erasureID(username string) string { return "erased:" + username }

func clearingID(owner, resource string) string {
	sum := sha256.Sum256([]byte(owner + resource))
	return ("list:" + base64.RawURLEncoding.EncodeToString(sum[:]))[:revocation.IDLength]
}

// Erasure returns the entry that voids the user's lists and grants of a version below the epoch.
func (l *Ledger) Erasure(username string, epoch int64) revocation.Entry {
	return l.Entry(revocation.Record, erasureID(username), epoch)
}

// ErasedAt returns the epoch of the user's last Erasure, or zero.
func (l *Ledger) ErasedAt(username string) int64 {
	return l.List.Epoch(revocation.Record, erasureID(username))
}

// Clearing returns the entry that keeps a list of a version below the epoch from being restored.
func (l *Ledger) Clearing(owner, resource string, epoch int64) revocation.Entry {
	return l.Entry(revocation.Record, clearingID(owner, resource), epoch)
}

// ClearedAt returns the epoch of the list's last Clearing, or zero.
func (l *Ledger) ClearedAt(owner, resource string) int64 {
	return l.List.Epoch(revocation.Record, clearingID(owner, resource))
}

// Span is a range of epochs or versions, without its ends. The zero value is empty.
type Span struct{ From, To int64 }

// Has reports whether the epoch lies in the span.
func (s Span) Has(epoch int64) bool { return s.From < epoch && epoch < s.To }

func keyID(kid string) string { return ("key:" + kid)[:min(len("key:"+kid), revocation.IDLength)] }

// KeyRevocation returns the entry that ends a signing key for good, wherever it is listed.
func KeyRevocation(kid string) revocation.Entry {
	return revocation.Entry{Kind: revocation.Record, ID: keyID(kid), Expires: math.MaxUint32}
}

// KeyRevoked reports whether a key has a KeyRevocation.
func (l *Ledger) KeyRevoked(kid string) bool { return l.List.Has(revocation.Record, keyID(kid)) }
