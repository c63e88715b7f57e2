package rules_test

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"runtime"
	"runtime/metrics"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/internal/util/heapfloor"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/verifier"
)

const benchUsers = 20_000

// BenchmarkCores runs 64 goroutines on one core and on two, in turn. Hashing and signing, which share
// nothing, show what the machine itself gives. Add -mutexprofile to see who waits.
func BenchmarkCores(b *testing.B) {
	heapfloor.Start()
	s := newSystem(b)
	defer s.close()
	key, err := keyfile.Generate("ES256")
	Must(b, err)
	log := logging.NewBuffer(io.Discard)
	defer log.Close()
	service, p := s.Service, s.Service.Policy()
	service.Log, service.Now, p.Keys = logging.New(log), time.Now, jwtutil.Ring{key.Key}
	p.Limits = rules.NewLimits(settings.Limits{Issue: math.MaxInt32, Failures: 10, AddressFailures: 100}, time.Now)
	callers := make([]rules.Caller, benchUsers)
	inputs := make([]users.Input, benchUsers)
	tokens := make([]string, benchUsers)
	for i := range callers {
		callers[i] = as(strconv.Itoa(13000000000 + i))
		inputs[i] = users.Input{Username: callers[i].Username, Secret: &callers[i].Secret}
	}
	_, err = service.Users.Put(b.Context(), "test", inputs, false)
	Must(b, err)
	v, err := verifier.FromKeys(p.Keys.JWKS(time.Now()), verifier.Config{Issuer: "i", Audience: "a"})
	Must(b, err)
	for i := range tokens {
		tokens[i], err = service.Add(b.Context(), callers[i], jwtutil.Write, acl.Name{})
		Must(b, err)
	}
	ctx := b.Context()
	compareCores(b, "hashing", func(i int) error {
		sha256.Sum256(append(make([]byte, 0, 1024), tokens[i]...))
		return nil
	})
	compareCores(b, "signing", func(i int) error {
		_, err := p.Keys.Sign(jwtutil.Claims{ID: callers[i].Username}, time.Now())
		return err
	})
	compareCores(b, "ADD", func(i int) error {
		_, err := service.Add(ctx, callers[i], jwtutil.Write, acl.Name{})
		return err
	})
	compareCores(b, "QUERY", func(i int) error { _, err := service.Query(ctx, callers[i], tokens[i]); return err })
	compareCores(b, "Verify", func(i int) error { _, err := v.Verify(ctx, tokens[i], verifier.Need{}); return err })
}

func compareCores(b *testing.B, name string, work func(i int) error) {
	const goroutines, rounds, length = 64, 41, 100 * time.Millisecond
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	waited := func() float64 {
		sample := []metrics.Sample{{Name: "/sync/mutex/wait/total:seconds"}}
		metrics.Read(sample)
		return sample[0].Value.Float64()
	}
	batch := 1
	rate := func(cores int) float64 {
		runtime.GOMAXPROCS(cores)
		var total atomic.Int64
		start := time.Now()
		Together(goroutines, func(int) {
			done := 0
			for ; time.Since(start) < length; runtime.Gosched() {
				for end := done + batch; done < end; done++ {
					// Users in order would share cache lines, which helps one core more than two.
					if err := work(rand.IntN(benchUsers)); err != nil {
						b.Error(err)
						return
					}
				}
			}
			total.Add(int64(done))
		})
		return float64(total.Load()) / time.Since(start).Seconds()
	}
	start := time.Now()
	for i := range benchUsers {
		Must(b, work(i))
	}
	// Yield about once a millisecond, so that the scheduler's own lock is not what is measured.
	batch = max(1, int(time.Duration(benchUsers)*time.Millisecond/time.Since(start)))
	var ratios, rates []float64
	before := waited()
	for range rounds {
		one := rate(1)
		ratios, rates = append(ratios, rate(2)/one), append(rates, one)
	}
	slices.Sort(ratios)
	slices.Sort(rates)
	waitPercent := 100 * (waited() - before) / (2 * rounds * goroutines * length.Seconds())
	fmt.Printf("%-8s %9.0f a second on one core, times %.2f (%.2f-%.2f) on two; "+
		"goroutines wait for locks %.2f%% of their time\n",
		name, rates[rounds/2], ratios[rounds/2], ratios[0], ratios[rounds-1], waitPercent)
}
