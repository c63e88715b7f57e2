package rules

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/protocol/fault"
)

const alice = "18800000001"

func wrong() error { return fault.New(fault.NeedLogin, "wrong") }
func right() error { return nil }

func unknown() (right, known bool) { return false, false }

func TestGuessesArePerUserAndAddress(t *testing.T) {
	var clock Clock
	g := newGuessLimit(3, 10, clock.Now)
	try := func(address, username string, check func() error) fault.Kind {
		return fault.KindOf(g.Try(netip.MustParseAddr(address), username, unknown, check))
	}
	for i := range 3 {
		Equal(t, "a guess", try(fmt.Sprintf("2001:db8::%d", i), alice, wrong), fault.NeedLogin)
	}
	Equal(t, "the right secret from the same /64", try("2001:db8::ffff", alice, right), fault.TooMany)
	Equal(t, "from elsewhere", try("2001:db8:0:1::1", alice, right), fault.None)
	Equal(t, "a neighbour", try("2001:db8::1", "18800000002", right), fault.None)
	for i := range 7 {
		Equal(t, "a guess", try("2001:db8::1", fmt.Sprintf("1390000000%d", i), wrong), fault.NeedLogin)
	}
	Equal(t, "a neighbour, over the address's limit", try("2001:db8::1", "18800000002", right), fault.TooMany)
	clock.Advance(time.Minute)
	Equal(t, "a minute later", try("2001:db8::1", alice, right), fault.None)
}

func TestRememberedSecretPassesTheLimitOfItsAddressAlone(t *testing.T) {
	var clock Clock
	g, address := newGuessLimit(2, 3, clock.Now), netip.MustParseAddr("192.0.2.1")
	try := func(username string, isRight bool, ask func() error) fault.Kind {
		return fault.KindOf(g.Try(address, username, func() (bool, bool) { return isRight, username == alice }, ask))
	}
	outage := func() error { return fault.New(fault.Unavailable, "down") }
	for range 3 {
		Equal(t, "a stranger in an outage", try("1", false, outage), fault.Unavailable)
	}
	for _, neighbour := range []string{"1", "2", "3"} {
		Equal(t, "the wrong secret of neighbour "+neighbour, try(neighbour, false, wrong), fault.NeedLogin)
	}
	Equal(t, "a fourth neighbour, over the address's limit", try("4", false, right), fault.TooMany)
	Equal(t, "the remembered secret", try(alice, true, nil), fault.None)
	Equal(t, "a first wrong secret", try(alice, false, nil), fault.TooMany)
	Equal(t, "the remembered secret after one wrong one", try(alice, true, nil), fault.None)
	Equal(t, "a second wrong secret", try(alice, false, nil), fault.TooMany)
	Equal(t, "the remembered secret, over the user's limit", try(alice, true, nil), fault.TooMany)
	clock.Advance(time.Minute)
	Equal(t, "a first guess in an outage", try(alice, false, outage), fault.Unavailable)
	Equal(t, "a second guess in an outage", try(alice, false, outage), fault.Unavailable)
	Equal(t, "the remembered secret after those", try(alice, true, nil), fault.TooMany)
}

func TestConcurrentGuessesCannotOutrunTheCount(t *testing.T) {
	var clock Clock
	g := newGuessLimit(5, 50, clock.Now)
	var checked, passed atomic.Int64
	Together(300, func(int) {
		_ = g.Try(netip.MustParseAddr("192.0.2.1"), alice, unknown, func() error {
			checked.Add(1)
			time.Sleep(5 * time.Millisecond)
			return wrong()
		})
		if g.Try(netip.MustParseAddr("192.0.2.2"), alice, unknown, right) == nil {
			passed.Add(1)
		}
	})
	Equal(t, "guesses checked", checked.Load(), 5)
	Equal(t, "honest requests passed", passed.Load(), 300)
	for i := range g.pairs.shards {
		Equal(t, "checks under way", len(g.pairs.shards[i].Value.underWay)+len(g.addresses.shards[i].Value.underWay), 0)
	}
}

func TestRememberedSecretIsNotEvenLookedAtOverTheLimit(t *testing.T) {
	var clock Clock
	g, address := newGuessLimit(2, 100, clock.Now), netip.MustParseAddr("192.0.2.1")
	looks := 0
	try := func(what string, want fault.Kind, wantLooks int) {
		t.Helper()
		err := g.Try(address, alice, func() (bool, bool) { looks++; return true, true }, nil)
		Equal(t, what, fault.KindOf(err), want)
		Equal(t, what+": looks at the secret", looks, wantLooks)
	}
	try("at first", fault.None, 1)
	_, _ = g.Try(address, alice, unknown, wrong), g.Try(address, alice, unknown, wrong)
	clock.Advance(29 * time.Second)
	try("over the limit", fault.TooMany, 1)
	clock.Advance(time.Second)
	try("with one try regained", fault.None, 2)
}

// Comparing without the lock would let guesses through for free while one of them stalls.
func TestConcurrentGuessesAtARememberedSecretCannotOutrunTheCount(t *testing.T) {
	var clock Clock
	g := newGuessLimit(10, 100, clock.Now)
	var compared atomic.Int64
	Together(300, func(int) {
		var place int64
		_ = g.Try(netip.MustParseAddr("192.0.2.1"), alice, func() (right, known bool) {
			if place == 0 {
				place = compared.Add(1)
			}
			time.Sleep(time.Millisecond)
			return false, true
		}, wrong)
	})
	Equal(t, "guesses compared", compared.Load(), 10)
}

func TestPerUser(t *testing.T) {
	var clock Clock
	p := newUserLimit(2, time.Minute, clock.Now)
	Equal(t, "the first use", p.Allow(alice), true)
	Equal(t, "the second use", p.Allow(alice), true)
	Equal(t, "the third use", p.Allow(alice), false)
	Equal(t, "another user", p.Allow("18800000002"), true)
	clock.Advance(30 * time.Second)
	Equal(t, "half a minute later", p.Allow(alice), true)
	Equal(t, "once more after that", p.Allow(alice), false)
	Equal(t, "turned off", newUserLimit(0, time.Minute, clock.Now).Allow(alice), true)
}
