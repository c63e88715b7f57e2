package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/store/backup"
	"github.com/wonlycloud/ams/internal/util/randid"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

var (
	seconds = flag.Int("seconds", 1, "length of each run of wrk")
	rounds  = flag.Int("rounds", 15, "how often each load is run, in turn with the others")
)

const (
	benchUsers = 20_000
	serverCore = "0"
	loadCore   = "1"
)

func benchUser(i int) string { return strconv.Itoa(13000000000 + i%benchUsers) }

// pinLoad keeps this process, and so wrk, off the server's core.
func pinLoad(b *testing.B) {
	pin := func(cores string) {
		_, err := run(exec.Command(Program(b, "taskset"), "-a", "-p", "-c", cores, strconv.Itoa(os.Getpid())))
		Must(b, err)
	}
	pin(loadCore)
	b.Cleanup(func() { pin(serverCore + "," + loadCore) })
}

// pinned returns a server's command, with its log going to a file.
func pinned(b *testing.B, args ...string) *exec.Cmd {
	log, err := os.Create(filepath.Join(b.TempDir(), "log"))
	Must(b, err)
	b.Cleanup(func() { _ = log.Close() })
	cmd := exec.Command("taskset", append([]string{"-c", serverCore}, args...)...)
	cmd.Stderr = log
	return cmd
}

func (n *node) startPinned(b *testing.B) { n.startWith(pinned(b, n.command("serve").Args...)) }

func (n *node) writeUsers(count int) string {
	var table strings.Builder
	table.WriteString("username,secret_key\n")
	for i := range count {
		username := strconv.Itoa(13000000000 + i*7919%count) // in no order
		fmt.Fprintf(&table, "%s,%s\n", username, Secret(username))
	}
	n.write("users.csv", table.String())
	return n.path("users.csv")
}

// benchNode prepares a node with stored users and one key, and all else as by default.
func benchNode(b *testing.B, algorithm string, settings ...string) *node {
	n := newNode(b, append(settings, "keys: [{file: a.pem}]")...)
	n.ams("keys", "generate", n.path("a.pem"), "--alg", algorithm)
	n.ams("users", "import", n.writeUsers(benchUsers))
	return n
}

// minter makes tokens that the node has never seen.
func (n *node) minter() func(username string) string {
	ring, err := jwtutil.ParseKeys([]byte(read(n.t, n.path("a.pem"))))
	Must(n.t, err)
	model, err := (&jwtutil.Checker{Issuer: n.issuer, Audience: "ams"}).Check(n.token(benchUser(0)), ring, time.Now())
	Must(n.t, err)
	return func(username string) string {
		now := time.Now()
		token, err := ring.Sign(jwtutil.Claims{
			Issuer: n.issuer, Audience: "ams", Username: username, Attitude: jwtutil.Write,
			IssuedAt: now.Unix(), ExpiresAt: now.Unix() + 7200, ID: randid.New(), Epoch: model.Epoch, Store: model.Store,
		}, now)
		Must(n.t, err)
		return token
	}
}

// addRevocations restores deleted tokens whose entries expire within the hour after a time.
func (n *node) addRevocations(count int, from time.Time) {
	f, err := os.Create(n.path("revocations"))
	Must(n.t, err)
	defer f.Close()
	Must(n.t, backup.Write(f, backup.Header{Created: time.Now()}, func(add func(backup.Chunk) error) (err error) {
		for done := 0; done < count && err == nil; {
			var chunk backup.Chunk
			for ; len(chunk.Revocations) < 5000; done++ {
				chunk.Revocations = append(chunk.Revocations, revocation.Entry{Kind: revocation.Token, ID: randid.New(), Expires: from.Unix() + int64(done*3600/count)})
			}
			err = add(chunk)
		}
		return err
	}))
	n.ams("restore", f.Name())
}

// megabytes returns a field of a process's status, such as VmRSS, or zero once it has ended.
func megabytes(pid int, field string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), field+":")
	var kilobytes float64
	_, _ = fmt.Sscan(rest, &kilobytes)
	return kilobytes * 1024 / 1e6
}

// cpuTime reads a process's CPU clock, whose id is made as clock_getcpuclockid makes it.
func cpuTime(b *testing.B, pid int) time.Duration {
	var used unix.Timespec
	Must(b, unix.ClockGettime(int32(^pid<<3|2), &used))
	return time.Duration(used.Nano())
}

func (p *process) pid() int { return p.cmd.Process.Pid }

func postRequest(body string) string {
	return fmt.Sprintf("POST / HTTP/1.1\r\nHost: ams\r\nContent-Type: application/json; charset=UTF-8\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}

func messageRequest(message string, i int, fields string) string {
	return postRequest(envelope(message, benchUser(i), Secret(benchUser(i)), fields))
}

// load is what wrk sends to one server.
type load struct {
	name, url string
	pid       int
	// request makes each of count requests, which wrk goes through in turn.
	request func(i int) string
	count   int
	// fresh makes new requests for each run, and sends none twice.
	fresh       bool
	expect      string
	connections int
	// seconds, unless zero, is the length of each run whatever the flag says.
	seconds int

	file             string
	answered         int
	rates, busy, p99 []float64
}

func (l *load) run(b *testing.B, seconds int) {
	if l.file == "" || l.fresh {
		var requests strings.Builder
		for i := range l.count {
			requests.WriteString(l.request(i) + "\x00")
		}
		l.file = cmp.Or(l.file, filepath.Join(b.TempDir(), "requests"))
		Must(b, os.WriteFile(l.file, []byte(requests.String()), 0o600))
		syscall.Sync() // or the file's own writing would compete with the store's
	}
	var cpu time.Duration
	if l.pid != 0 {
		cpu = -cpuTime(b, l.pid)
	}
	out, err := run(exec.Command(Program(b, "wrk"), "-t1", fmt.Sprint("-c", cmp.Or(l.connections, 64)), fmt.Sprint("-d", cmp.Or(l.seconds, seconds)),
		"-s", "testdata/load.lua", l.url, "--", l.file, l.expect, map[bool]string{true: "once", false: "again"}[l.fresh]))
	Must(b, err)
	if l.pid != 0 {
		cpu += cpuTime(b, l.pid)
	}
	var good, bad, micros, p99 float64
	_, result, _ := strings.Cut(out, "result ")
	if _, err := fmt.Sscan(result, &good, &bad, &micros, &p99); err != nil || bad > 0 || good == 0 {
		b.Fatalf("%s: %.0f answers failed:\n%s", l.name, bad, out)
	}
	l.answered += int(good)
	l.rates, l.busy, l.p99 = append(l.rates, good/micros*1e6), append(l.busy, float64(cpu.Microseconds())/micros), append(l.p99, p99/1000)
}

// alternate warms each load up, runs them in turn, and prints the medians.
func alternate(b *testing.B, loads ...*load) {
	for _, l := range loads {
		l.run(b, map[bool]int{true: *seconds, false: 6}[l.fresh]) // long enough to fill the caches
		l.rates, l.busy, l.p99 = nil, nil, nil
	}
	for range *rounds {
		for _, l := range loads {
			l.run(b, *seconds)
		}
	}
	fmt.Printf("\n%-40s %10s %17s %8s %12s\n", "load", "requests/s", "lowest-highest", "p99 ms", "server's core")
	for _, l := range loads {
		fmt.Printf("%-40s %10.0f %8.0f-%-8.0f %8.1f %11.0f%%\n", l.name, median(l.rates), slices.Min(l.rates), slices.Max(l.rates), median(l.p99), 100*median(l.busy))
	}
}

// printRatio prints the median of the ratios within each round. Where wrk could not keep a server
// busy, the ratio of the requests for each second of CPU time is the fairer one.
func printRatio(l, floor *load) {
	var ratios, byCPU []float64
	for i := range l.rates {
		ratios = append(ratios, l.rates[i]/floor.rates[i])
		if l.busy != nil && l.pid != 0 && floor.pid != 0 {
			byCPU = append(byCPU, ratios[i]*floor.busy[i]/l.busy[i])
		}
	}
	fmt.Printf("%-66s %5.2f (%.2f-%.2f)", l.name+" / "+floor.name, median(ratios), slices.Min(ratios), slices.Max(ratios))
	if byCPU != nil {
		fmt.Printf("; by CPU time %.2f (%.2f-%.2f)", median(byCPU), slices.Min(byCPU), slices.Max(byCPU))
	}
	fmt.Println()
}

func median(values []float64) float64 { return percentile(values, 50) }

func percentile(values []float64, p int) float64 {
	return slices.Sorted(slices.Values(values))[min(len(values)*p/100, len(values)-1)]
}
