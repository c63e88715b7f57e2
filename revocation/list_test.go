package revocation_test

import (
	"encoding/json"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/util/randid"
	"github.com/wonlycloud/ams/revocation"
)

func TestMergeKeepsTheHighestAndPruneTheLiving(t *testing.T) {
	var list revocation.List
	list.Add(
		revocation.Entry{Kind: revocation.User, ID: "18800000001", Epoch: 9, Expires: 100},
		revocation.Entry{Kind: revocation.User, ID: "18800000001", Epoch: 5, Expires: 200},
		revocation.Entry{Kind: revocation.Token, ID: "an-id-that-is-longer-than-22-bytes", Expires: 150},
	)
	Equal(t, "long ID", list.Has(revocation.Token, "an-id-that-is-longer-than-22-bytes"), true)
	Equal(t, "another kind", list.Has(revocation.Token, "18800000001"), false)
	var kept, pruned []revocation.Entry
	for part := range revocation.Parts {
		pruned = append(pruned, list.PrunePart(part, 150)...)
		kept = list.AppendPart(kept, part)
	}
	Equal(t, "entries pruned", len(pruned), 1)
	Equal(t, "entries kept", len(kept), 1)
	Equal(t, "Len", list.Len(), 1)
	Equal(t, "kept", kept[0], revocation.Entry{Kind: revocation.User, ID: "18800000001", Epoch: 9, Expires: 200})
}

func TestPruningHidesNoLivingEntryEvenForAMoment(t *testing.T) {
	var list revocation.List
	living := make([]revocation.Entry, 20_000)
	kinds := []revocation.Kind{revocation.Token, revocation.User}
	for i := range living {
		living[i] = revocation.Entry{Kind: kinds[i%2], ID: strconv.Itoa(i), Expires: 200}
	}
	list.Add(living...)
	var pruned atomic.Bool
	Together(2, func(g int) {
		for round := 0; g == 0 && round < 5; round++ {
			for _, e := range living {
				list.Add(revocation.Entry{Kind: e.Kind, ID: "gone" + e.ID, Expires: 100})
			}
			for part := range revocation.Parts {
				list.PrunePart(part, 150)
			}
			pruned.Store(round == 4)
		}
		for last := false; g == 1 && !last; {
			last = pruned.Load()
			for _, e := range living {
				if !list.Has(e.Kind, e.ID) || (last && list.Has(e.Kind, "gone"+e.ID)) {
					t.Errorf("the list is wrong about %v", e)
					return
				}
			}
		}
	})
}

func TestUnknownKindIsRefused(t *testing.T) {
	Fails(t, json.Unmarshal([]byte(`{"kind":"device","id":"x"}`), new(revocation.Entry)), "upgrade")
}

func BenchmarkHeapOfAMillion(b *testing.B) {
	const entries = 1_000_000
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for b.Loop() {
		before, list := heap(), new(revocation.List)
		for range entries {
			list.Add(revocation.Entry{Kind: revocation.Token, ID: randid.New(), Expires: 1})
		}
		b.ReportMetric((heap()-before)/entries, "heap-B/entry")
		Equal(b, "entries", list.Len(), entries)
	}
}
