package bounded

import (
	"testing"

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

func TestCacheKeepsTheLatestValueOfWhatIsUsedAndStaysBounded(t *testing.T) {
	const limit, writers, each = 1 << 14, 8, 10_000
	cache := NewCache[int, int](limit)
	Together(writers, func(writer int) {
		for i := range each {
			cache.Put(-1-writer, i)
			cache.Put(writer*each+i, i)
			if got, ok := cache.Get(-1 - writer); ok && got != i {
				t.Errorf("got %d after storing %d", got, i)
				return
			}
		}
	})
	if held := cache.Len(); held < limit/4 || held > limit {
		t.Fatalf("%d entries are held, with a limit of %d", held, limit)
	}
}
