package bounded

import (
	"hash/maphash"
	"sync/atomic"
)

// Table is a cache that keeps two generations as a Map does, and is safe for concurrent use. Finding
// a recent entry takes no lock: even one that is never waited for has to travel between the cores.
type Table[K comparable, V any] struct {
	// generation is the most keys that one shard's young generation takes.
	generation int
	shards     Shards[K, generations[K, V]]
}

// generations are replaced and added to under their shard's lock.
type generations[K comparable, V any] struct {
	young, old atomic.Pointer[generation[K, V]]
}

// generation is a hash table with linear probing that can be read while it is added to, since an
// entry is written before its slot and never again.
type generation[K comparable, V any] struct {
	// A slot is zero, or has some bits of a key's hash above the number of its latest entry, from 1.
	slots   []atomic.Uint32
	entries []entry[K, V]
	// used counts the entries, and keys those of them that no later one has replaced.
	used, keys int
}

type entry[K comparable, V any] struct {
	key   K
	value V
}

const (
	numberBits = 1<<20 - 1
	leastRoom  = 8
)

// NewTable returns a table of at most limit keys, which may be from a thousand to a hundred million.
func NewTable[K comparable, V any](limit int) *Table[K, V] {
	t := &Table[K, V]{generation: min(max(leastRoom, limit/2/ShardCount), numberBits*3/4)}
	empty := newGeneration[K, V](0)
	for i := range t.shards {
		t.shards[i].Value.young.Store(empty)
		t.shards[i].Value.old.Store(empty)
	}
	return t
}

func newGeneration[K comparable, V any](room int) *generation[K, V] {
	return &generation[K, V]{slots: make([]atomic.Uint32, 2*room+1), entries: make([]entry[K, V], room)}
}

// find returns the key's slot and entry, or else the slot that it would get.
func (g *generation[K, V]) find(key K, hash uint64) (*atomic.Uint32, *entry[K, V]) {
	for at := int(hash >> 32 * uint64(len(g.slots)) >> 32); ; at = (at + 1) % len(g.slots) {
		slot := g.slots[at].Load()
		if slot == 0 {
			return &g.slots[at], nil
		}
		if e := &g.entries[slot&numberBits-1]; (slot^uint32(hash))&^numberBits == 0 && e.key == key {
			return &g.slots[at], e
		}
	}
}

// add needs room for one more entry.
func (g *generation[K, V]) add(e *entry[K, V], hash uint64) *V {
	slot, replaced := g.find(e.key, hash)
	if replaced == nil {
		g.keys++
	}
	g.entries[g.used] = *e
	g.used++
	slot.Store(uint32(hash)&^numberBits | uint32(g.used))
	return &g.entries[g.used-1].value
}

// copied returns the latest entries in a generation with the given room.
func (g *generation[K, V]) copied(room int) *generation[K, V] {
	next := newGeneration[K, V](room)
	for i := range g.slots {
		if slot := g.slots[i].Load(); slot != 0 {
			e := &g.entries[slot&numberBits-1]
			next.add(e, maphash.Comparable(seed, e.key))
		}
	}
	return next
}

// Get returns the key's value, which must not be changed, or nil. It counts as a use of it.
func (t *Table[K, V]) Get(key K) *V {
	hash := maphash.Comparable(seed, key)
	shard := &t.shards[hash%ShardCount]
	if _, e := shard.Value.young.Load().find(key, hash); e != nil {
		return &e.value
	}
	if _, e := shard.Value.old.Load().find(key, hash); e == nil {
		return nil
	}
	return t.rejuvenate(shard, key, hash)
}

// rejuvenate moves a key to the young generation. It looks in both again, since moving an entry
// that has been replaced meanwhile would undo a Put.
func (t *Table[K, V]) rejuvenate(shard *Shard[generations[K, V]], key K, hash uint64) *V {
	shard.Lock()
	defer shard.Unlock()
	if _, e := shard.Value.young.Load().find(key, hash); e != nil {
		return &e.value
	}
	if _, e := shard.Value.old.Load().find(key, hash); e != nil {
		return t.add(&shard.Value, e, hash)
	}
	return nil
}

// Put stores a value and returns it as Get would. It may drop the older half of a shard to make room.
func (t *Table[K, V]) Put(key K, value V) *V {
	hash := maphash.Comparable(seed, key)
	shard := &t.shards[hash%ShardCount]
	shard.Lock()
	defer shard.Unlock()
	return t.add(&shard.Value, &entry[K, V]{key, value}, hash)
}

func (t *Table[K, V]) add(to *generations[K, V], e *entry[K, V], hash uint64) *V {
	young := to.young.Load()
	switch {
	case young.keys >= t.generation:
		to.old.Store(young)
		young = newGeneration[K, V](t.generation)
		to.young.Store(young)
	case young.used == len(young.entries):
		young = young.copied(min(young.keys*3/2+leastRoom, t.generation+t.generation/8+1))
		to.young.Store(young)
	}
	return young.add(e, hash)
}

// Len counts the keys held, and one that is in both generations twice.
func (t *Table[K, V]) Len() (count int) {
	for i := range t.shards {
		t.shards[i].Lock()
		count += t.shards[i].Value.young.Load().keys + t.shards[i].Value.old.Load().keys
		t.shards[i].Unlock()
	}
	return count
}
