package e2e

import (
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/verifier"
)

func eachBenchStore(b *testing.B, run func(b *testing.B, newStore func() string)) {
	b.Run("Redis", func(b *testing.B) {
		run(b, func() string { return "redis.url: " + StartRedis(b, "appendonly yes", "appendfsync always").URL() })
	})
	b.Run("PostgreSQL", func(b *testing.B) {
		run(b, func() string { return "postgres.url: " + StartPostgres(b, "max_wal_size = 1GB").URL() })
	})
}

// BenchmarkKeepingRemovals compares with the last release whose nodes kept nothing in data_dir. Each of the two has
// a store of its own, with one node that answers and one that 100 verifiers follow.
func BenchmarkKeepingRemovals(b *testing.B) {
	eachBenchStore(b, func(b *testing.B, newStore func() string) {
		names, programs := []string{"keeping", "released"}, []string{binary, releases[1].binary(b)}
		var nodes, others []*node
		var loads []*load
		for i, program := range programs {
			store := newStore()
			n := newNodeOf(b, program, store)
			n.write("a.pem", read(b, n.path("keys/a.pem")))
			n.ams("users", "import", n.writeUsers(benchUsers))
			n.start()
			nodes, others = append(nodes, n), append(others, n.sibling(b, program, store))
			one := n.load(names[i]+": DEL, 1 connection", n.tokenRequests("TOKEN_DEL"))
			many := n.load(names[i]+": DEL, 64 connections", n.tokenRequests("TOKEN_DEL"))
			one.fresh, one.count, one.connections = true, 5000**seconds, 1
			many.fresh, many.count = true, 20_000**seconds
			loads = append(loads, one, many)
		}

		times := make([][]float64, len(nodes))
		var verifiers [][]*verifier.Verifier
		for _, other := range others {
			other.start()
			verifiers = append(verifiers, followers(other))
		}
		for range 600 {
			for i, n := range nodes {
				token := n.token(benchUser(0))
				n.del(benchUser(0), token).want(ok)
				start := time.Now()
				untilRefused(b, verifiers[i], token, verifier.Need{})
				times[i] = append(times[i], since(start))
			}
		}
		for i, name := range names {
			b.ReportMetric(median(times[i]), "ms-p50-"+name)
			b.ReportMetric(percentile(times[i], 99), "ms-p99-"+name)
			for _, v := range verifiers[i] {
				v.Close()
			}
			others[i].stop()
		}

		alternate(b, loads[0], loads[2], loads[1], loads[3])
		printRatio(loads[0], loads[2])
		printRatio(loads[1], loads[3])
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
