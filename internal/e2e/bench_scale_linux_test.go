package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/verifier"
)

func since(start time.Time) float64 { return float64(time.Since(start).Microseconds()) / 1000 }

// untilRefused waits until every verifier refuses a token.
func untilRefused(b *testing.B, verifiers []*verifier.Verifier, token string, need verifier.Need) {
	deadline := time.Now().Add(Patience)
	for _, v := range verifiers {
		for _, err := v.Verify(b.Context(), token, need); !errors.Is(err, verifier.ErrRevoked); _, err = v.Verify(b.Context(), token, need) {
			if time.Now().After(deadline) {
				b.Fatal("a verifier still says ", err)
			}
			time.Sleep(100 * time.Microsecond)
		}
	}
}

// reach measures from the answer to a change until the last of the verifiers refuses the token.
func reach(b *testing.B, name string, verifiers []*verifier.Verifier, need verifier.Need, issue func() string, change func(token string)) {
	var times []float64
	for range 300 {
		token := issue()
		for _, v := range verifiers {
			_, err := v.Verify(b.Context(), token, need)
			Must(b, err)
		}
		change(token)
		start := time.Now()
		untilRefused(b, verifiers, token, need)
		times = append(times, since(start))
	}
	b.ReportMetric(median(times), "ms-p50-"+name)
	b.ReportMetric(percentile(times, 99), "ms-p99-"+name)
}

func followers(nodes ...*node) (verifiers []*verifier.Verifier) {
	for i := range 100 {
		verifiers = append(verifiers, nodes[i%len(nodes)].follower())
	}
	return verifiers
}

func BenchmarkDeletionReaches100Verifiers(b *testing.B) {
	n := startNode(b, noLimits)
	reach(b, "DEL", followers(n), verifier.Need{}, func() string { return n.token(alice) }, func(token string) { n.del(alice, token).want(ok) })
}

// BenchmarkWatching measures from DEL's answer to the signal, with 100,000 tokens of as many users watched.
func BenchmarkWatching(b *testing.B) {
	const count = 100_000
	n := benchNode(b, "ES256", noLimits)
	n.start()
	v, mint := n.follower(), n.minter()
	heap := func() float64 {
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	tokens, stops := make([]string, count), make([]context.CancelFunc, count)
	for i := range tokens {
		tokens[i] = mint(strconv.Itoa(13000000000 + i))
		_, err := v.Verify(b.Context(), tokens[i], verifier.Need{}) // which fills the memory of signatures
		Must(b, err)
	}
	before := heap()
	for i, token := range tokens {
		_, alive, stop, err := v.Watch(context.Background(), token, verifier.Need{})
		Must(b, err)
		stops[i] = stop
		alive.Done() // which makes its channel
	}
	b.ReportMetric((heap()-before)/count, "B/watch")
	var times []float64
	for i, token := range tokens[:500] {
		_, alive, _, err := v.Watch(context.Background(), token, verifier.Need{})
		Must(b, err)
		n.del(benchUser(i), token).want(ok)
		start := time.Now()
		<-alive.Done()
		times = append(times, since(start))
	}
	runtime.KeepAlive(stops)
	b.ReportMetric(median(times), "ms-p50")
	b.ReportMetric(percentile(times, 99), "ms-p99")
}

// The verifiers follow the two nodes that did not answer, so those nodes refuse no later than they do.
func BenchmarkChangesCrossNodes(b *testing.B) {
	b.Run("Redis", func(b *testing.B) {
		changesCrossNodes(b, "redis.url: "+StartRedis(b, "appendonly yes", "appendfsync always").URL())
	})
	b.Run("PostgreSQL", func(b *testing.B) { changesCrossNodes(b, "postgres.url: "+StartPostgres(b).URL()) })
	b.Run("PgBouncer", func(b *testing.B) { changesCrossNodes(b, "postgres.url: "+startPgBouncer(b, StartPostgres(b))) })
}

func changesCrossNodes(b *testing.B, store string) {
	c := startCluster(b, 3, store)
	n, verifiers := c.nodes[0], followers(c.nodes[1:]...)
	n.addUsers()
	reach(b, "DEL", verifiers, verifier.Need{}, func() string { return n.token(alice) }, func(token string) { n.del(alice, token).want(ok) })
	reach(b, "grant", verifiers, verifier.Need{Resource: "lock"}, func() string {
		n.set(alice, "lock", grant(bob, "write")).want(ok)
		return n.addShared(bob, "write", alice, "lock").want(ok).Body.Token
	}, func(string) { n.set(alice, "lock", grant(bob, "read")).want(ok) })
	reach(b, "secret", verifiers, verifier.Need{}, func() string {
		n.addUsers()
		return n.token(alice)
	}, func(string) { n.putUser(alice, `"secret_key":"other"`) })
}

// BenchmarkMillionRevocations times QUERY after QUERY while the node prunes 200,000 further
// entries, which it does a second after its start, and then while it sends snapshots.
func BenchmarkMillionRevocations(b *testing.B) {
	n := benchNode(b, "ES256")
	n.addRevocations(1_000_000, time.Now().Add(time.Hour))
	b.ReportMetric(n.storeMegabytes(), "MB-store")
	n.addRevocations(200_000, time.Now().Add(-2*time.Hour))
	syscall.Sync()
	pinLoad(b)
	start := time.Now()
	n.startPinned(b)
	b.ReportMetric(since(start), "ms-to-ready")
	token := n.minter()(benchUser(0))
	slowest := func(name string, meanwhile func()) {
		var done atomic.Bool
		var times []float64
		Together(2, func(i int) {
			if i == 0 {
				defer done.Store(true)
				meanwhile()
			}
			for i == 1 && !done.Load() {
				start := time.Now()
				if a := n.query(benchUser(0), token); !a.is(ok) {
					b.Error(a.raw)
				}
				times = append(times, since(start))
				time.Sleep(200 * time.Microsecond)
			}
		})
		slices.Sort(times)
		over, _ := slices.BinarySearch(times, 10)
		fmt.Printf("%-8s p99.9 %.1f ms, slowest %.1f ms, over 10 ms: %d of %d\n", name, times[len(times)*999/1000], times[len(times)-1], len(times)-over, len(times))
	}
	slowest("pruning", func() { time.Sleep(6 * time.Second) })
	Equal(b, "entries", n.metric("ams_revocations"), 1_000_000)
	slowest("idle", func() { time.Sleep(6 * time.Second) })
	b.ReportMetric(megabytes(n.pid(), "VmRSS"), "MB-resident")
	b.ReportMetric(megabytes(n.pid(), "RssAnon"), "MB-without-the-mapped-store")
	slowest("snapshot", func() {
		head := regexp.MustCompile(`"cursor":"([^"]+)","current":(\w+)`) // decoding it all would stall this process instead
		for start := time.Now(); time.Since(start) < 6*time.Second; {
			for page := []string{"", "", ""}; page[2] != "true"; {
				page = head.FindStringSubmatch(n.asService("doorbell", http.MethodGet, "/v1/revocations?cursor="+page[1], "").body[:150])
			}
		}
	})
}

func (n *node) storeMegabytes() float64 {
	info, err := os.Stat(n.path("data/ams.db"))
	Must(n.t, err)
	return float64(info.Size()) / 1e6
}

func BenchmarkImport(b *testing.B) {
	for _, count := range []int{250_000, 1_000_000} {
		b.Run(strconv.Itoa(count), func(b *testing.B) {
			n := newNode(b)
			file := n.writeUsers(count)
			for _, name := range []string{"first", "again"} {
				p, start, peak := launch(b, n.command("users", "import", file)), time.Now(), 0.0
				for running := true; running; {
					select {
					case <-p.exited:
						running = false
					case <-time.After(10 * time.Millisecond):
						peak = max(peak, megabytes(p.pid(), "VmHWM"))
					}
				}
				Contains(b, p.out.String(), fmt.Sprint("imported ", count))
				b.ReportMetric(since(start)/1000, "s-"+name)
				b.ReportMetric(peak, "MB-"+name)
			}
			b.ReportMetric(n.storeMegabytes(), "MB-store")
			start := time.Now()
			n.start()
			b.ReportMetric(since(start), "ms-to-ready")
		})
	}
}

// Each of a million usernames comes from an address of its own, so that no limit spares the tables.
func BenchmarkMillionStrangers(b *testing.B) {
	n := benchNode(b, "ES256", "trusted_proxies: [127.0.0.1]")
	pinLoad(b)
	n.startPinned(b)
	l := n.load("strangers", func(i int) string {
		request := postRequest(envelope("TOKEN_ADD", strconv.Itoa(15000000000+i), "guess", `"attitude":"read"`))
		return strings.Replace(request, "\r\n", fmt.Sprintf("\r\nX-Forwarded-For: 10.%d.%d.%d\r\n", i>>16, i>>8&255, i&255), 1)
	})
	l.count, l.expect = 1_000_000, "RETRUN_NEED_LOGIN_STRING"
	l.run(b, 45)
	Equal(b, "all were sent", l.rates[0]*45 > 1_000_000, true)
	b.ReportMetric(megabytes(n.pid(), "VmHWM"), "MB-peak")
}

func BenchmarkRedisMemory(b *testing.B) {
	redis := StartRedis(b)
	n := startCluster(b, 1, "redis.url: "+redis.URL()).nodes[0]
	used := func() float64 {
		// The stream is left out, since its length is fixed.
		Must(b, redis.Client.XTrimMaxLen(b.Context(), "ams:changes", 1).Err())
		bytes, err := strconv.ParseFloat(redis.Client.InfoMap(b.Context(), "memory").Item("Memory", "used_memory"), 64)
		Must(b, err)
		return bytes
	}
	measure := func(unit string, count int, add func(count int)) {
		before := used()
		add(count)
		b.ReportMetric((used()-before)/float64(count), "B/"+unit)
	}
	measure("user", 200_000, func(count int) { n.ams("users", "import", n.writeUsers(count)) })
	measure("revocation", 200_000, func(count int) { n.addRevocations(count, time.Now().Add(time.Hour)) })
	measure("list-of-two", benchUsers, func(count int) {
		for i := range count {
			n.set(benchUser(i), "lock-0123456789", grant(bob, "write"), grant(carol, "read")).want(ok)
		}
	})
}
