package e2e

import (
	"strconv"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// The database, the node and the load share both cores here.
func BenchmarkPostgres(b *testing.B) {
	withUsers := func(count int) (*node, *PostgresServer) {
		pg := StartPostgres(b, "max_wal_size = 1GB")
		n := benchNode(b, "ES256", "postgres.url: "+pg.URL(), noLimits)
		file, start := n.writeUsers(count), time.Now()
		n.ams("users", "import", file)
		b.ReportMetric(since(start)/1000, "s-import-"+strconv.Itoa(count))
		n.start()
		return n, pg
	}
	small, _ := withUsers(100_000)
	large, pg := withUsers(1_000_000)
	perRow := func(table, unit string) {
		size, _ := strconv.ParseFloat(pg.Ask("SELECT pg_total_relation_size('"+table+"') / count(*) FROM "+table), 64)
		b.ReportMetric(size, unit)
	}
	perRow("ams_values", "B/user")

	// Each run has a new process and asks for no user twice, so none is cached.
	uncached := func(n *node, name string, count int) *load {
		next := 0
		l := n.load(name, func(i int) string {
			if i == 0 {
				n.stop()
				n.start()
				stop := keepBusy(b, 32, func(worker int) { n.add(strconv.Itoa(19000000000+worker), "read") }) // to fill its pool
				time.Sleep(time.Second)
				stop()
			}
			next++
			username := strconv.Itoa(13000000000 + next*7919%count)
			return postRequest(envelope("TOKEN_ADD", username, Secret(username), `"attitude":"write"`))
		})
		l.fresh, l.count, l.seconds, l.pid = true, 50_000, 1, 0
		return l
	}
	few, many := uncached(small, "uncached ADD, 100,000 users", 100_000), uncached(large, "uncached ADD, 1,000,000 users", 1_000_000)
	alternate(b, few, many)
	printRatio(few, many)

	one, crowd := small.load("DEL, 1 connection", small.tokenRequests("TOKEN_DEL")), small.load("DEL, 64 connections", small.tokenRequests("TOKEN_DEL"))
	one.fresh, one.count, one.connections = true, 5000**seconds, 1
	crowd.fresh, crowd.count = true, 20_000**seconds
	alternate(b, one, crowd)
	printRatio(crowd, one)

	large.stop()
	large.addRevocations(1_000_000, time.Now().Add(time.Hour))
	perRow("ams_revoked", "B/revocation")
}
