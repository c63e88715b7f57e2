package shared

import (
	"context"
	"time"

	"github.com/wonlycloud/ams/internal/util/randid"
)

const lockPoll = 20 * time.Millisecond

// Cache holds values that expire, and that are safe to lose.
type Cache interface {
	// Load returns nil for a name that has no value.
	Load(ctx context.Context, name string) ([]byte, error)
	Save(ctx context.Context, name string, value []byte, ttl time.Duration) error
	// Claim sets the name's value to holder unless it has a value, and reports whether it did.
	Claim(ctx context.Context, name, holder string, ttl time.Duration) (bool, error)
	Release(ctx context.Context, name, holder string) error
}

// YS7 is the vendor_ys7.Shared of the nodes on one server.
type YS7 struct{ backend *Backend }

// YS7 returns the cache in which the nodes share ys7 tokens.
func (b *Backend) YS7() YS7 { return YS7{b} }

// Load implements vendor_ys7.Shared.
func (s YS7) Load(ctx context.Context, name string) ([]byte, error) {
	return s.backend.server().Load(ctx, name)
}

// Save implements vendor_ys7.Shared.
func (s YS7) Save(ctx context.Context, name string, value []byte, ttl time.Duration) error {
	return s.backend.server().Save(ctx, name, value, ttl)
}

// Lock implements vendor_ys7.Shared.
func (s YS7) Lock(ctx context.Context, name string, ttl time.Duration) (unlock func(), err error) {
	name, holder := "lock:"+name, randid.New()
	for {
		won, err := s.backend.server().Claim(ctx, name, holder, ttl)
		if err != nil {
			return nil, err
		}
		if won {
			return func() {
				ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 500*time.Millisecond)
				defer cancel()
				_ = s.backend.server().Release(ctx, name, holder) // on failure the lock expires
			}, nil
		}
		time.Sleep(lockPoll)
	}
}
