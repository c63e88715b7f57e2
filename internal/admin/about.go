package admin

import (
	"context"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/backup"
	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/revocation"
)

// About is a store's state at a moment of the time that orders its changes.
type About struct {
	Now   time.Time
	State ledger.State
}

var about = optional(define("about", func(_ context.Context, s *rules.Service, _ done) (About, error) {
	return About{time.UnixMicro(s.Ledger.NextEpoch(0)), s.Ledger.State()}, s.Ledger.Fresh()
}))

// About describes the store. A running service of the first release has no state to tell.
func (c *Client) About(ctx context.Context) (About, error) {
	a, err := about(ctx, c, done{})
	if a.Now.IsZero() {
		a.Now = time.Now()
	}
	return a, err
}

// Store names the store's lifetime.
func (a About) Store() string {
	if len(a.State.Stores) == 0 {
		return ""
	}
	return a.State.Stores[0]
}

// ForgetsSince reports whether the store has pruned a removal that may have come after a backup.
func (a About) ForgetsSince(h backup.Header) bool {
	since := h.Created
	if born := time.UnixMicro(a.State.Born); a.State.Born != 0 && born.Before(since) && !slices.Contains(a.State.Stores, h.Store) {
		since = born // see Overlap
	}
	return a.State.Forgotten >= revocation.KeepUntil(since.Add(revocation.MaxTTL+ledger.MaxLead))
}

// Overlap returns the versions that both this store and another one, of which there is a backup, may
// have given out. There are none if this store began after the backup and the clocks were right.
func (a About) Overlap(saved *backup.Summary) ledger.Span {
	return ledger.Span{From: a.State.Born, To: saved.Newest + 1}
}
