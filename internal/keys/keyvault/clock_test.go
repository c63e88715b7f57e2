package keyvault

import (
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/keys/keyfile"
)

const (
	day  = 24 * time.Hour
	year = 365 * day
	lead = 2 * time.Hour
	tick = 5 * time.Minute
)

// monthly returns a node that rotates as in production. It has not made a key yet.
func monthly(t *testing.T, store *memory) *node {
	n := newNode(t, store, "a")
	n.Token.TTL, n.KeyRotation.Every, n.KeyRotation.Lead = time.Hour, 30*day, lead
	return n
}

// run lets time pass for nodes of one store.
func run(t *testing.T, d time.Duration, nodes ...*node) {
	t.Helper()
	for ; ; d -= tick {
		for _, n := range nodes {
			Must(t, n.Tend(t.Context(), n.Settings))
		}
		if d <= 0 {
			return
		}
		nodes[0].clock.Advance(tick)
	}
}

func (n *node) rotate(t *testing.T, lead time.Duration) {
	_, err := n.Rotate(t.Context(), n.Settings, keyfile.Rotation{Lead: lead})
	Must(t, err)
}

func (n *node) overdue() time.Duration {
	earliest, latest := n.clocks()
	return n.Overdue(n.Settings, earliest, latest)
}

// A key signs after one lead and within three, whichever clocks are wrong at whichever step.
func TestWrongClockNeitherSkipsALeadNorPostponesAKey(t *testing.T) {
	for _, wrong := range []string{"a node", "the store", "all"} {
		for _, by := range []time.Duration{-year, -8 * time.Hour, -time.Hour, time.Hour, 8 * time.Hour, year} {
			for _, when := range []string{"as the key is made", "while it waits"} {
				t.Run(wrong+" by "+by.String()+" "+when, func(t *testing.T) {
					store := newMemory()
					a, b := monthly(t, store), monthly(t, store)
					set := func(by time.Duration) {
						if wrong != "the store" {
							a.ownSkew = by
						}
						if wrong != "a node" {
							store.skew = by
						}
						if wrong == "all" {
							b.ownSkew = by
						}
					}
					run(t, day, a, b)
					first := a.signer()
					if when == "as the key is made" {
						set(by)
					}
					a.rotate(t, lead)
					run(t, 0, a, b)
					set(by)
					for passed := time.Duration(0); passed < lead; passed += tick {
						if passed == 2*tick {
							set(0)
						}
						run(t, 0, a, b)
						Equal(t, "the signer of a after "+passed.String(), a.signer(), first)
						Equal(t, "the signer of b after "+passed.String(), b.signer(), first)
						store.clock.Advance(tick)
					}
					run(t, 2*lead, a, b)
					Equal(t, "a still signs with the first key", a.signer() == first, false)
					Equal(t, "b still signs with the first key", b.signer() == first, false)
					Equal(t, "overdue", a.overdue(), 0)
				})
			}
		}
	}
}

func TestFirstKeyOfAClockThatWasAheadRotatesOnTime(t *testing.T) {
	store := newMemory()
	n := monthly(t, store)
	n.ownSkew, store.skew = year, year
	run(t, 0, n)
	first := n.signer()
	n.ownSkew, store.skew = 0, 0
	n.restart()
	run(t, 0, n)
	Equal(t, "overdue", n.overdue().Round(day), year)
	run(t, lead+tick, n)
	Equal(t, "overdue after a lead", n.overdue(), 0)
	Equal(t, "the signer", n.signer(), first)
	store.clock.Advance(30 * day)
	run(t, lead+tick, n)
	Equal(t, "it signs after a month", n.signer() == first, false)
}

func TestStoreClockThatStaysWrongShowsAsOverdue(t *testing.T) {
	for _, by := range []time.Duration{-year, year} {
		store := newMemory()
		n := monthly(t, store)
		run(t, 0, n)
		store.skew = by
		store.clock.Advance(31 * day)
		run(t, day, n)
		Equal(t, "overdue by a day", n.overdue() > day, true)
	}
}

func TestStartWithAClockThatIsAheadErasesNoKey(t *testing.T) {
	store := newMemory()
	n := monthly(t, store)
	run(t, 0, n)
	first := n.signer()
	n.rotate(t, lead)
	for _, by := range []time.Duration{year, 0} {
		n.ownSkew, store.skew = by, by
		n.restart()
		run(t, tick, n)
	}
	Equal(t, "the signer", n.signer(), first)
}

func TestLongLeadIsNoWrongClock(t *testing.T) {
	n := monthly(t, newMemory())
	run(t, 0, n)
	first := n.signer()
	n.rotate(t, 60*day)
	run(t, day, n)
	Equal(t, "the signer", n.signer(), first)
	Equal(t, "overdue", n.overdue(), 0)
}
