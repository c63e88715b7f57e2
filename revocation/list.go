package revocation

import (
	"bytes"
	"encoding/binary"
	"maps"
	"math"
	"sync"
	"sync/atomic"
)

// Parts is the number of shards in which a List is read and pruned, so that
// neither holds a lock for long. An ID falls into the same part in every process.
const Parts = 1024

// IDLength is the length of the IDs that AMS makes. A longer one is compared by
// its first IDLength bytes, which can only revoke too much.
const IDLength = 22

// key is a kind and an ID. Neither key nor state holds a pointer, so the garbage
// collector never walks the list.
type key [1 + IDLength]byte

func keyOf(kind Kind, id string) key {
	k := key{byte(kind)}
	copy(k[1:], id)
	return k
}

// state stores its epoch as bytes: an int64 would add eight bytes of padding to each map entry.
type state struct {
	epochBytes [8]byte
	expires    uint32
}

func (s state) epoch() int64 { return int64(binary.LittleEndian.Uint64(s.epochBytes[:])) }

func (s state) entry(k key) Entry {
	id := string(bytes.TrimRight(k[1:], "\x00"))
	return Entry{Kind: Kind(k[0]), ID: id, Epoch: s.epoch(), Expires: int64(s.expires)}
}

func (s state) merge(e Entry) state {
	binary.LittleEndian.PutUint64(s.epochBytes[:], uint64(max(s.epoch(), e.Epoch)))
	s.expires = max(s.expires, uint32(min(max(e.Expires, 0), math.MaxUint32)))
	return s
}

type part struct {
	mu sync.RWMutex
	// Tokens, which are most entries, have the first map to themselves. Looking up a user then
	// stays within memory that the processor has cached.
	maps [2]map[key]state
}

func mapOf(kind Kind) int {
	if kind == Token {
		return 0
	}
	return 1
}

// List is a set of entries in memory. The zero value is empty, and it is safe
// for concurrent use.
type List struct {
	parts [Parts]part
	size  atomic.Int64
	scope atomic.Pointer[Scope]
}

// part returns the number of the key's part.
func (k *key) part() int {
	const golden = 0x9e3779b97f4a7c15 // multiplying by it carries every bit into the highest ones
	le := binary.LittleEndian
	sum := ((le.Uint64(k[0:])*golden^le.Uint64(k[8:]))*golden ^ le.Uint64(k[15:])) * golden
	return int(sum / (1 << 64 / Parts))
}

func (l *List) get(kind Kind, id string) (state, bool) {
	k := keyOf(kind, id)
	p := &l.parts[k.part()]
	p.mu.RLock()
	s, ok := p.maps[mapOf(kind)][k]
	p.mu.RUnlock()
	return s, ok
}

// Add merges entries into the list. Of two for the same kind and ID, the higher
// epoch and the later expiry stay.
func (l *List) Add(entries ...Entry) {
	for _, e := range entries {
		k := keyOf(e.Kind, e.ID)
		p := &l.parts[k.part()]
		p.mu.Lock()
		m := &p.maps[mapOf(e.Kind)]
		if *m == nil {
			*m = map[key]state{}
		}
		s, known := (*m)[k]
		(*m)[k] = s.merge(e)
		p.mu.Unlock()
		if !known {
			l.size.Add(1)
		}
	}
}

// Has reports whether there is an entry for the ID.
func (l *List) Has(kind Kind, id string) bool {
	_, ok := l.get(kind, id)
	return ok
}

// Epoch returns the epoch of the ID's entry, or zero where there is none.
func (l *List) Epoch(kind Kind, id string) int64 {
	s, _ := l.get(kind, id)
	return s.epoch()
}

// Covers reports whether adding e would change nothing.
func (l *List) Covers(e Entry) bool {
	s, ok := l.get(e.Kind, e.ID)
	return ok && s.merge(e) == s
}

// Len counts the entries, expired ones included until they are pruned.
func (l *List) Len() int { return int(l.size.Load()) }

// AppendPart appends the entries of part n, from 0 to Parts-1, in no order.
func (l *List) AppendPart(dst []Entry, n int) []Entry {
	p := &l.parts[n]
	p.mu.RLock()
	defer p.mu.RUnlock()
	for _, m := range p.maps {
		for k, s := range m {
			dst = append(dst, s.entry(k))
		}
	}
	return dst
}

// PrunePart removes and returns the entries of part n that have expired by the
// Unix second now.
func (l *List) PrunePart(n int, now int64) []Entry {
	p := &l.parts[n]
	p.mu.Lock()
	defer p.mu.Unlock()
	var expired []Entry
	for i, m := range p.maps {
		before := len(m)
		for k, s := range m {
			if int64(s.expires) <= now {
				expired = append(expired, s.entry(k))
				delete(m, k)
			}
		}
		if len(m) < before/2 { // a Go map never shrinks
			p.maps[i] = make(map[key]state, len(m))
			maps.Copy(p.maps[i], m)
		}
	}
	l.size.Add(-int64(len(expired)))
	return expired
}
