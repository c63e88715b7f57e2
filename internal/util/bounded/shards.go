package bounded

import (
	"hash/maphash"
	"sync"
)

// ShardCount is the number of shards in a Shards.
const ShardCount = 64

// seed differs in each process, so nobody can choose keys that crowd one shard.
var seed = maphash.MakeSeed()

// Shard is a T with its lock.
type Shard[T any] struct {
	sync.Mutex
	Value T
	_     [64]byte // keeps two locks out of one cache line
}

// Shards spreads keys over many locks, so that concurrent requests seldom wait for each other.
type Shards[K comparable, T any] [ShardCount]Shard[T]

// Lock returns the key's shard, locked.
func (s *Shards[K, T]) Lock(key K) *Shard[T] {
	shard := &s[maphash.Comparable(seed, key)%ShardCount]
	shard.Lock()
	return shard
}
