// Package limits holds the rate limits. They are kept per node, in tables of bounded
// size, and a limit of zero is off.
package limits

import (
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/wonlycloud/ams/internal/bounded"
)

// tableSize keeps each table to about 15 MB. A count is forgotten only after half as
// many other keys were used.
const tableSize = 1 << 17

// user is a phone number without a pointer for the garbage collector to follow.
type user [11]byte

func userOf(username string) (u user) {
	copy(u[:], username)
	return u
}

// bucket returns the key's limiter, which allows a minute's worth at once and refills evenly.
func bucket[K comparable](table *bounded.Map[K, *rate.Limiter], key K, perMinute int) *rate.Limiter {
	limiter, ok := table.Get(key)
	if !ok {
		limiter = rate.NewLimiter(rate.Limit(perMinute)/60, perMinute)
		table.Put(key, limiter)
	}
	return limiter
}

// PerUser limits how often each user may do one thing. It is safe for concurrent use.
type PerUser struct {
	perMinute int
	mu        sync.Mutex
	table     *bounded.Map[user, *rate.Limiter]
}

// NewPerUser returns a limit with nothing counted.
func NewPerUser(perMinute int) *PerUser {
	return &PerUser{perMinute: perMinute, table: bounded.New[user, *rate.Limiter](tableSize)}
}

// Allow counts one use, unless the user is over the limit.
func (p *PerUser) Allow(username string, now time.Time) bool {
	if p.perMinute == 0 {
		return true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return bucket(p.table, userOf(username), p.perMinute).AllowN(now, 1)
}
