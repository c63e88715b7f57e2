package ledger

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/revocation"
)

// ErrRace means that a write was based on something that has changed since. Nothing
// was written; read again and retry.
var ErrRace = errors.New("changed by another request")

// Revoking is the revocations that a write to a store adds, and those that would make it fail. The write and its
// revocations are one transaction.
type Revoking struct {
	// Revoke is added to the revocations.
	Revoke []revocation.Entry
	// Unless fails the write with ErrRace if the store has an unexpired entry of the
	// same kind and ID with an epoch as high or higher. Expires is not read.
	Unless []revocation.Entry
}

// Raise adds an entry, on condition that its epoch is the highest yet.
func (r *Revoking) Raise(e revocation.Entry) {
	r.Revoke, r.Unless = append(r.Revoke, e), append(r.Unless, e)
}

// Retry repeats attempt, a read and the write based on it, while it fails with ErrRace. After 100 attempts,
// which take a few seconds, it fails with a Conflict fault.
func Retry(ctx context.Context, attempt func() error) error {
	for try := 1; ; try++ {
		err := attempt()
		if !errors.Is(err, ErrRace) {
			return err
		}
		if try == 100 {
			return fault.Wrap(fault.Conflict, "too many changes at once; try again", err)
		}
		select {
		case <-time.After(rand.N(time.Duration(try) * time.Millisecond)):
		case <-ctx.Done():
			return fault.Wrap(fault.Unavailable, "the change took too long", ctx.Err())
		}
	}
}
