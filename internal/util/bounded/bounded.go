// Package bounded provides maps that cannot outgrow their limit, for tables
// whose keys come from the network.
//
// It does not use a library such as golang-lru because jwtutil imports it, and the verifier may compile no
// module but golang-jwt.
package bounded

// Map keeps the entries used most recently. It holds two generations and drops the older when the newer is full.
// So an entry stays until about limit/2 other keys have been used, and no call searches the table for an entry
// to evict. It is not safe for concurrent use.
type Map[K comparable, V any] struct {
	generation int
	young, old map[K]V
}

// New returns a map of at most limit entries.
func New[K comparable, V any](limit int) *Map[K, V] {
	return &Map[K, V]{generation: max(1, limit/2), young: map[K]V{}, old: map[K]V{}}
}

// Get returns the key's value, and counts as a use of it.
func (m *Map[K, V]) Get(key K) (V, bool) {
	if value, ok := m.young[key]; ok {
		return value, true
	}
	value, ok := m.old[key]
	if ok {
		m.Put(key, value)
	}
	return value, ok
}

// Put stores a value, and may drop the older half of the map to make room.
func (m *Map[K, V]) Put(key K, value V) {
	delete(m.old, key)
	m.young[key] = value
	if len(m.young) >= m.generation {
		clear(m.old)
		m.old, m.young = m.young, m.old
	}
}

// Len counts the entries held.
func (m *Map[K, V]) Len() int { return len(m.young) + len(m.old) }
