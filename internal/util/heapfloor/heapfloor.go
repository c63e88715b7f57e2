// Package heapfloor keeps the garbage collector from running all the time on a small heap.
//
// A fixed high GOGC would do that too, but would also let a million revocations take five times
// their size. So the percentage is set again after each collection, and is Go's default for a large heap.
package heapfloor

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// floor is the size up to which the heap may grow before it is collected.
	floor = 16 << 20
	// runtimeFloor is Go's own minimum heap size at GOGC=100. It grows with the percentage.
	runtimeFloor = 4 << 20
)

// Start begins to adjust the percentage, unless GOGC is set. GOMEMLIMIT still applies, since the runtime takes
// the lower of the two goals.
func Start() {
	if os.Getenv("GOGC") == "" {
		adjust(100)
	}
}

func adjust(current int) {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"},
		{Name: "/gc/scan/stack:bytes"},
		{Name: "/gc/scan/globals:bytes"},
	}
	metrics.Read(samples)
	next := percent(samples[0].Value.Uint64(), samples[1].Value.Uint64()+samples[2].Value.Uint64())
	if next != current {
		debug.SetGCPercent(next)
	}
	runtime.AddCleanup(new([32]byte), adjust, next) // calls adjust again after the next collection
}

// percent returns the GOGC at which the heap is collected at floor. It is rounded down to tens, since each
// change stops all goroutines for a moment.
func percent(live, roots uint64) int {
	if live >= floor/2 {
		return 100
	}
	return int(max(100, min(100*floor/runtimeFloor, 100*(floor-live)/(live+roots+1)/10*10)))
}
