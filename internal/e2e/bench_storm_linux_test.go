package e2e

import (
	"crypto/tls"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

var stormSeconds = flag.Int("storm-seconds", 40, "length of the storm")

// phoneAsks sends one ADD on a new TLS connection, and gives up after 15 s as the app does.
func phoneAsks(address string, i int) bool {
	deadline := time.Now().Add(15 * time.Second)
	config := &tls.Config{InsecureSkipVerify: true, MaxVersion: tls.VersionTLS12, ClientSessionCache: forgetful{}}
	conn, err := tls.DialWithDialer(&net.Dialer{Deadline: deadline}, "tcp", address, config)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(deadline)
	fmt.Fprint(conn, strings.Replace(addRequest(i), "\r\n", "\r\nConnection: close\r\n", 1))
	answer, _ := io.ReadAll(conn)
	return strings.Contains(string(answer), success)
}

// calmRate is the tokens a second for 16 phones that each ask again as soon as they have an answer.
func calmRate(b *testing.B, n *node) float64 {
	const length = 5 * time.Second
	var served atomic.Int64
	start := time.Now()
	Together(16, func(int) {
		for time.Since(start) < length {
			if !phoneAsks(n.listen, int(served.Add(1))) {
				b.Error("a calm node failed a request")
			}
		}
	})
	return float64(served.Load()) / time.Since(start).Seconds()
}

// storm lets phones arrive at a fixed rate, and returns how many got a token in each second.
func storm(n *node, rate float64, seconds int) []float64 {
	served := make([]atomic.Int64, seconds)
	var phones sync.WaitGroup
	start := time.Now()
	for i := range int(rate) * seconds {
		time.Sleep(time.Until(start.Add(time.Duration(float64(i) / rate * float64(time.Second)))))
		phones.Go(func() {
			got := phoneAsks(n.listen, i)
			if second := int(time.Since(start).Seconds()); got && second < seconds {
				served[second].Add(1)
			}
		})
	}
	phones.Wait()
	perSecond := make([]float64, seconds)
	for i := range served {
		perSecond[i] = float64(served[i].Load())
	}
	return perSecond
}

// BenchmarkStorm sends twice the phones that one core can serve with an RSA certificate. Meanwhile a service
// revokes tokens, checks them and probes the node, each time on a new connection to the internal listener.
func BenchmarkStorm(b *testing.B) {
	n := benchNode(b, "ES256", withTLS, noLimits)
	n.useTLS(Certificate(b, n.dir, true))
	pinLoad(b)
	n.startPinned(b)
	agent, mint := n.startAgent(), n.minter()
	calm := calmRate(b, n)
	Equal(b, "turned away while calm", n.metric("ams_turned_away_total"), 0)

	result := make(chan []float64, 1)
	go func() { result <- storm(n, 2*calm, *stormSeconds) }()
	times := map[string][]float64{}
	timed := func(name string, work func()) {
		n.client.CloseIdleConnections()
		start := time.Now()
		work()
		times[name] = append(times[name], since(start))
	}
	for ; len(result) == 0; time.Sleep(100 * time.Millisecond) {
		token := mint(benchUser(0))
		timed("probe", func() { Equal(b, "/readyz", n.do(http.MethodGet, n.internal+"/readyz", "").status, http.StatusOK) })
		timed("check", func() { Equal(b, "/v1/auth", n.auth(token, "").status, http.StatusOK) })
		timed("revoke, until the agent refuses", func() {
			n.admin(http.MethodPost, "/v1/revoke", "token="+token)
			for agent.auth(token, "").status == http.StatusOK {
				time.Sleep(time.Millisecond)
			}
		})
	}
	perSecond, turnedAway, peak := <-result, n.metric("ams_turned_away_total"), megabytes(n.pid(), "VmHWM")
	after := calmRate(b, n)
	total := 0.0
	for _, count := range perSecond {
		total += count
	}
	fmt.Printf("\ncalm: %.0f tokens a second before the storm, and %.0f after\n", calm, after)
	calm = (calm + after) / 2
	fmt.Printf("storm: %.2f of that; the worst second %.2f; %.0f turned away; %.0f MB at most\n",
		total/float64(len(perSecond))/calm, slices.Min(perSecond)/calm, turnedAway, peak)
	for name, took := range times {
		fmt.Printf("%-32s median %.0f ms, p99 %.0f ms, slowest %.0f ms, of %d\n", name, median(took), percentile(took, 99), slices.Max(took), len(took))
	}
}
