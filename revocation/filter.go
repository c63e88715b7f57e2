package revocation

import "sync/atomic"

const filterBits = 512

// filter has a bit set for each key of a map, so that most lookups of an ID with no entry take no
// lock, which would travel between the cores. It is changed under the map's lock. With a million
// entries in a list most bits are set, and lookups take the lock again.
type filter [filterBits / 64]atomic.Uint64

func (f *filter) has(bit uint) bool { return f[bit/64].Load()&(1<<(bit%64)) != 0 }

func (f *filter) set(bit uint) { f[bit/64].Or(1 << (bit % 64)) }

// keep clears the bits that no key has any longer. Those of the keys are never clear meanwhile.
func (f *filter) keep(keys map[key]state) {
	var words [len(f)]uint64
	for k := range keys {
		_, bit := k.place()
		words[bit/64] |= 1 << (bit % 64)
	}
	for i, word := range words {
		f[i].Store(word)
	}
}
