package rules

import (
	"time"

	"github.com/wonlycloud/ams/internal/protocol/phone"
	"github.com/wonlycloud/ams/internal/util/bounded"
)

// The rate limits are here and in limit_guesses.go. They are kept per node, in tables of bounded
// size, and a limit of zero is off.

// tableSize keeps each table to about 10 MB. A count is forgotten only after about half as
// many other keys were used.
const tableSize = 1 << 17

// buckets allow each key a window's worth at once, and refill evenly. A bucket is just the time
// at which it is full again: a tenth of the memory of a rate.Limiter, in a table that strangers fill.
type buckets[K comparable] struct {
	limit  int
	window time.Duration
	start  time.Time
	fullAt *bounded.Map[K, time.Duration]
}

func newBuckets[K comparable](limit int, window time.Duration, start time.Time) buckets[K] {
	return buckets[K]{limit, window, start, bounded.New[K, time.Duration](tableSize / bounded.ShardCount)}
}

// cost is how long a bucket takes to gain one use.
func (b buckets[K]) cost() time.Duration { return max(b.window/time.Duration(b.limit), 1) }

func (b buckets[K]) left(key K, now time.Time) int {
	fullAt, _ := b.fullAt.Get(key)
	return b.limit - int((max(fullAt-now.Sub(b.start), 0)+b.cost()-1)/b.cost())
}

func (b buckets[K]) use(key K, count int, now time.Time) {
	fullAt, _ := b.fullAt.Get(key)
	b.fullAt.Put(key, max(fullAt, now.Sub(b.start))+time.Duration(count)*b.cost())
}

// userLimit limits how often each user may do one thing. It is safe for concurrent use.
type userLimit struct {
	now  func() time.Time
	off  bool
	uses bounded.Shards[phone.Key, buckets[phone.Key]]
}

// newUserLimit returns a limit with nothing counted.
func newUserLimit(limit int, window time.Duration, now func() time.Time) *userLimit {
	p := &userLimit{now: now, off: limit == 0}
	for i := range p.uses {
		p.uses[i].Value = newBuckets[phone.Key](limit, window, now())
	}
	return p
}

// Allow counts one use, unless the user is over the limit.
func (p *userLimit) Allow(username string) bool {
	if p.off {
		return true
	}
	key := phone.KeyOf(username)
	shard := p.uses.Lock(key)
	defer shard.Unlock()
	now := p.now()
	if shard.Value.left(key, now) < 1 {
		return false
	}
	shard.Value.use(key, 1, now)
	return true
}

// Spent reports whether the user has reached the limit, for uses that are counted afterwards.
func (p *userLimit) Spent(username string) bool {
	shard := p.uses.Lock(phone.KeyOf(username))
	defer shard.Unlock()
	return !p.off && shard.Value.left(phone.KeyOf(username), p.now()) < 1
}

// Count counts uses that have happened, even beyond the limit.
func (p *userLimit) Count(username string, uses int) {
	shard := p.uses.Lock(phone.KeyOf(username))
	defer shard.Unlock()
	if !p.off && uses > 0 {
		shard.Value.use(phone.KeyOf(username), uses, p.now())
	}
}
