package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/wonlycloud/ams/internal/randid"
)

const lockPoll = 20 * time.Millisecond

var unlockScript = redis.NewScript(`if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0`)

// YS7 is the vendor_ys7.Shared of nodes on this Redis.
type YS7 struct{ b *Backend }

// YS7 returns the place where nodes share ys7 tokens.
func (b *Backend) YS7() YS7 { return YS7{b} }

// Load implements vendor_ys7.Shared.
func (s YS7) Load(ctx context.Context, name string) ([]byte, error) {
	value, err := s.b.client().Get(ctx, s.b.key("ys7:"+name)).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, nil
	}
	return value, err
}

// Save implements vendor_ys7.Shared.
func (s YS7) Save(ctx context.Context, name string, value []byte, ttl time.Duration) error {
	return s.b.client().Set(ctx, s.b.key("ys7:"+name), value, ttl).Err()
}

// Lock implements vendor_ys7.Shared.
func (s YS7) Lock(ctx context.Context, name string, ttl time.Duration) (unlock func(), err error) {
	key, holder := s.b.key("ys7:lock:"+name), randid.New()
	for {
		won, err := s.b.client().SetNX(ctx, key, holder, ttl).Result()
		if err != nil {
			return nil, err
		}
		if won {
			return func() {
				ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 500*time.Millisecond)
				defer cancel()
				unlockScript.Run(ctx, s.b.client(), []string{key}, holder) // on failure the lock expires
			}, nil
		}
		time.Sleep(lockPoll)
	}
}
