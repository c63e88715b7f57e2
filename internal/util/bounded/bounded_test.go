package bounded

import (
	"hash/maphash"
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestKeepsWhatIsUsedAndStaysBounded(t *testing.T) {
	m := New[int, int](100)
	m.Put(-1, 7)
	for i := range 10_000 {
		m.Put(i, i)
		if value, ok := m.Get(-1); !ok || value != 7 || m.Len() > 100 {
			t.Fatalf("after %d others: value %d, found %t, %d entries", i, value, ok, m.Len())
		}
	}
	if _, ok := m.Get(0); ok {
		t.Fatal("an unused entry is still there")
	}
}

func TestTableKeepsTheLatestValueOfWhatIsUsedAndStaysBounded(t *testing.T) {
	const limit = 1 << 14
	Property(t, func(t *rapid.T) {
		table, latest := NewTable[int, int](limit), map[int]int{}
		keys := rapid.SampledFrom([]int{10, limit / 4, 4 * limit}).Draw(t, "keys")
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		table.Put(-1, 7)
		for i := range rapid.IntRange(1, 3*limit).Draw(t, "steps") {
			key := random.IntN(keys)
			want, stored := latest[key]
			if got := table.Get(key); (got == nil && stored && keys < limit) || (got != nil && (!stored || *got != want)) {
				t.Fatalf("key %d: got %v, want %d (stored: %t)", key, got, want, stored)
			}
			if latest[key] = i; *table.Put(key, i) != i || *table.Get(-1) != 7 {
				t.Fatalf("step %d lost a value", i)
			}
		}
		if table.Len() > limit {
			t.Fatalf("%d keys", table.Len())
		}
	})
}

func TestTableTakesNoMemoryForReplacedValues(t *testing.T) {
	table := NewTable[int, int](1 << 21)
	for i := range 100_000 {
		table.Put(1, i)
	}
	Equal(t, "little room", len(table.shards.Lock(1).Value.young.Load().entries) < 2*leastRoom, true)
}

func TestGetThatIsOvertakenByAPutDoesNotUndoIt(t *testing.T) {
	table, hash := NewTable[int, string](1<<10), maphash.Comparable(seed, 0)
	shard := &table.shards[hash%ShardCount]
	table.Put(0, "outdated")
	for i := 1; shard.Value.old.Load().keys == 0; i++ {
		table.Put(i, "")
	}
	table.Put(0, "latest") // after the Get has found the key in the old generation alone
	Equal(t, "what the Get returns", *table.rejuvenate(shard, 0, hash), "latest")
	Equal(t, "the next", *table.Get(0), "latest")
}

func TestTableNeverGoesBackWhileOthersReadAndFillIt(t *testing.T) {
	const keys = 8
	table := NewTable[int, [2]int](1 << 10)
	Together(2*keys, func(g int) {
		key, last := g%keys, 0
		for i := 1; i < 10_000; i++ {
			if g < keys {
				table.Put(key, [2]int{i, -i})
				last = i
			}
			table.Put(keys+g*10_000+i, [2]int{})
			if got := table.Get(key); got != nil {
				if got[0] < last || got[1] != -got[0] {
					t.Errorf("got %v after %d", *got, last)
					return
				}
				last = got[0]
			}
		}
	})
}
