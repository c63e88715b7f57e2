package ledger

import (
	"crypto/sha256"
	"encoding/base64"
	"math"

	"github.com/wonlycloud/ams/revocation"
)

// An erased user or a cleared list is recorded by name, even if the store does not hold it, since a backup could
// bring it back. The entries have the kind Record, which nodes of every release store, back up and write back.
// Their IDs have a prefix, so none can equal a username.

func erasureID(username string) string { return "erased:" + username }

func clearingID(owner, resource string) string {
	sum := sha256.Sum256([]byte(owner + resource))
	return ("list:" + base64.RawURLEncoding.EncodeToString(sum[:]))[:revocation.IDLength]
}

// Erasure returns the entry that voids the user's lists and grants in every list whose version is below the epoch.
func (l *Ledger) Erasure(username string, epoch int64) revocation.Entry {
	return l.Entry(revocation.Record, erasureID(username), epoch)
}

// ErasedAt returns the epoch of the user's last Erasure, or zero.
func (l *Ledger) ErasedAt(username string) int64 {
	return l.List.Epoch(revocation.Record, erasureID(username))
}

// Clearing returns the entry that keeps a list from being restored if its version is below the epoch.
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

// KeyRevocation returns the entry that revokes a signing key for good, even on nodes whose settings list the key.
func KeyRevocation(kid string) revocation.Entry {
	return revocation.Entry{Kind: revocation.Record, ID: keyID(kid), Expires: math.MaxUint32}
}

// KeyRevoked reports whether a key has a KeyRevocation.
func (l *Ledger) KeyRevoked(kid string) bool { return l.List.Has(revocation.Record, keyID(kid)) }
