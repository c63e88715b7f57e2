// Package ttlcache gives go-cache a value type and a size limit.
//
// golang-lru's expirable cache has both, but takes one TTL for all entries, and each ys7 token has its own.
package ttlcache

import (
	"hash/maphash"
	"time"

	gocache "github.com/patrickmn/go-cache"
)

// go-cache cannot evict one entry for size, so the keys are spread over shards
// and a full shard is emptied: about 1/64 of the cache goes at a time.
const shards = 64

// Cache is safe for concurrent use. Any entry may be dropped early.
type Cache[V any] struct {
	seed     maphash.Seed
	perShard int
	shards   [shards]*gocache.Cache
}

// New returns a cache of about limit entries at most.
func New[V any](limit int) *Cache[V] {
	c := &Cache[V]{seed: maphash.MakeSeed(), perShard: max(1, limit/shards)}
	for i := range c.shards {
		c.shards[i] = gocache.New(gocache.NoExpiration, 0)
	}
	return c
}

func (c *Cache[V]) shard(key string) *gocache.Cache {
	return c.shards[maphash.String(c.seed, key)%shards]
}

// Get returns the key's value unless it has expired or was dropped.
func (c *Cache[V]) Get(key string) (V, bool) {
	item, _ := c.shard(key).Get(key)
	value, ok := item.(V)
	return value, ok
}

// Put keeps a value for ttl; a ttl of zero or less keeps nothing.
func (c *Cache[V]) Put(key string, value V, ttl time.Duration) {
	shard := c.shard(key)
	shard.Delete(key)
	if ttl <= 0 {
		return
	}
	if shard.ItemCount() >= c.perShard {
		shard.DeleteExpired()
		if shard.ItemCount() > c.perShard*3/4 {
			shard.Flush()
		}
	}
	shard.Set(key, value, ttl)
}
