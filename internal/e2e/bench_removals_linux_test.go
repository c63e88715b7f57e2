package e2e

import (
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func eachBenchStore(b *testing.B, run func(b *testing.B, newStore func() string)) {
	b.Run("Redis", func(b *testing.B) {
		run(b, func() string { return "redis.url: " + StartRedis(b, "appendonly yes", "appendfsync always").URL() })
	})
	b.Run("PostgreSQL", func(b *testing.B) {
		run(b, func() string { return "postgres.url: " + StartPostgres(b, "max_wal_size = 1GB").URL() })
	})
}

// BenchmarkStartWithAMillionRevocations starts a node with an empty data_dir, and then with the full one.
func BenchmarkStartWithAMillionRevocations(b *testing.B) {
	eachBenchStore(b, func(b *testing.B, newStore func() string) {
		n := benchNode(b, "ES256", newStore())
		n.addRevocations(1_000_000, time.Now().Add(time.Hour))
		for _, name := range []string{"first", "second"} {
			start := time.Now()
			n.start()
			b.ReportMetric(since(start), "ms-to-ready-"+name)
			b.ReportMetric(megabytes(n.pid(), "VmHWM"), "MB-peak-"+name)
			n.stop()
		}
	})
}
