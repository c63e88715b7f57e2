package bounded

import (
	"hash/maphash"
	"sync"
)

// ShardCount is the number of pieces of a Shards.
const ShardCount = 64

// seed differs in each process, so nobody can choose keys that crowd one shard.
var seed = maphash.MakeSeed()

// Shard is a T with its lock.
type Shard[T any] struct {
	sync.Mutex
	Value T
	_     [64]byte // keeps two locks out of one cache line
}

// Shards spreads keys over many locks, so that requests on different cores seldom meet.
type Shards[K comparable, T any] [ShardCount]Shard[T]

// Lock returns the key's shard, locked.
func (s *Shards[K, T]) Lock(key K) *Shard[T] {
	shard := &s[maphash.Comparable(seed, key)%ShardCount]
	shard.Lock()
	return shard
}

// Table is a Map that is safe for concurrent use.
type Table[K comparable, V any] struct{ shards Shards[K, *Map[K, V]] }

// NewTable returns a table of at most limit entries.
func NewTable[K comparable, V any](limit int) *Table[K, V] {
	t := new(Table[K, V])
	for i := range t.shards {
		t.shards[i].Value = New[K, V](limit / ShardCount)
	}
	return t
}

// Get is Map.Get.
func (t *Table[K, V]) Get(key K) (V, bool) {
	shard := t.shards.Lock(key)
	defer shard.Unlock()
	return shard.Value.Get(key)
}

// Put is Map.Put.
func (t *Table[K, V]) Put(key K, value V) {
	shard := t.shards.Lock(key)
	defer shard.Unlock()
	shard.Value.Put(key, value)
}

// Len counts the entries held.
func (t *Table[K, V]) Len() (count int) {
	for i := range t.shards {
		t.shards[i].Lock()
		count += t.shards[i].Value.Len()
		t.shards[i].Unlock()
	}
	return count
}
