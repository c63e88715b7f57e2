package bounded

import "testing"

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
