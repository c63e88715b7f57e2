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
	Equal(t, "strangers in an outage", fmt.Sprint(try("1", false, outage), try("1", false, outage), try("1", false, outage)), "unavailable unavailable unavailable")
	Equal(t, "neighbours", fmt.Sprint(try("1", false, wrong), try("2", false, wrong), try("3", false, wrong), try("4", false, right)), "need_login need_login need_login too_many")
	Equal(t, "right, wrong, right, wrong, right", fmt.Sprint(try(alice, true, nil), try(alice, false, nil), try(alice, true, nil), try(alice, false, nil), try(alice, true, nil)),
		"ok too_many ok too_many too_many")
	clock.Advance(time.Minute)
	Equal(t, "guesses in an outage", fmt.Sprint(try(alice, false, outage), try(alice, false, outage), try(alice, true, nil)), "unavailable unavailable too_many")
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
	try := func() string {
		return fmt.Sprint(fault.KindOf(g.Try(address, alice, func() (bool, bool) { looks++; return true, true }, nil)), looks)
	}
	Equal(t, "at first", try(), "ok 1")
	_, _ = g.Try(address, alice, unknown, wrong), g.Try(address, alice, unknown, wrong)
	clock.Advance(29 * time.Second)
	Equal(t, "over the limit", try(), "too_many 1")
	clock.Advance(time.Second)
	Equal(t, "with one try regained", try(), "ok 2")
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
	got := fmt.Sprint(p.Allow(alice), p.Allow(alice), p.Allow(alice), p.Allow("18800000002"))
	Equal(t, "at once", got, "true true false true")
	clock.Advance(30 * time.Second)
	Equal(t, "half a minute later", fmt.Sprint(p.Allow(alice), p.Allow(alice)), "true false")
	Equal(t, "turned off", newUserLimit(0, time.Minute, clock.Now).Allow(alice), true)
}
