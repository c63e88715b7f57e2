package bounded

// Cache is a Map that is safe for concurrent use.
type Cache[K comparable, V any] struct {
	shards Shards[K, *Map[K, V]]
}

// NewCache returns a cache of at most limit entries, which should be many times ShardCount.
func NewCache[K comparable, V any](limit int) *Cache[K, V] {
	c := new(Cache[K, V])
	for i := range c.shards {
		c.shards[i].Value = New[K, V](limit / ShardCount)
	}
	return c
}

// Get returns the key's value, and counts as a use of it.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	shard := c.shards.Lock(key)
	defer shard.Unlock()
	return shard.Value.Get(key)
}

// Put stores a value, and may drop the older half of a shard to make room.
func (c *Cache[K, V]) Put(key K, value V) {
	shard := c.shards.Lock(key)
	defer shard.Unlock()
	shard.Value.Put(key, value)
}

// Len counts the entries held.
func (c *Cache[K, V]) Len() (count int) {
	for i := range c.shards {
		c.shards[i].Lock()
		count += c.shards[i].Value.Len()
		c.shards[i].Unlock()
	}
	return count
}
