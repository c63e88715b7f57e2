package heapfloor

import (
	"runtime"
	"runtime/metrics"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestOnlyASmallHeapIsCollectedLessOften(t *testing.T) {
	setting := func() uint64 {
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		runtime.GC()
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	before := setting()
	t.Setenv("GOGC", "70")
	Start()
	Equal(t, "with GOGC", setting(), before)

	t.Setenv("GOGC", "")
	Start()
	Eventually(t, "a small heap has room", func() bool { return setting() > 200 })
	large := make([]byte, 2*floor)
	Eventually(t, "a large one is collected as by default", func() bool { return setting() == 100 })
	runtime.KeepAlive(large)
	Eventually(t, "room again", func() bool { return setting() > 200 })
}
