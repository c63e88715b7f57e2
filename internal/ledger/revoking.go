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

// Revoking is the revocations that go with a write to a store, and those that forbid it. The write
// and its revocations succeed or fail as one.
type Revoking struct {
	// Revoke is added to the revocations.
	Revoke []revocation.Entry
	// Unless fails the write with ErrRace if the store has an unexpired entry of the
	// same kind and ID with an epoch as high or higher. Expires is not read.
	Unless []revocation.Entry
}

// Raise adds an entry, on condition that its epoch is the highest yet.
func (t *Revoking) Raise(e revocation.Entry) {
	t.Revoke, t.Unless = append(t.Revoke, e), append(t.Unless, e)
}

// Retry runs a read and its write again for as long as they lose a race, up to a
// few seconds, and then fails with a Conflict fault.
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
