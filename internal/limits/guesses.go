package limits

import (
	"net/netip"
	"sync"
	"time"

	"github.com/wonlycloud/ams/internal/fault"
)

// maxQueueing, for each of the two limits, leaves time for the check itself within the 15 s that the app waits.
const maxQueueing = 4 * time.Second

var (
	errGuessing = fault.New(fault.TooMany, "too many failed sign-ins from this address; wait a minute")
	errQueueing = fault.New(fault.Unavailable, "checking credentials is too slow at the moment; try again")
)

// source is a client address with a username, or with none for the address as a whole.
type source struct {
	address [16]byte
	user    user
}

// overLimit tells the audit, and not the caller, which of the two limits was met.
func (s source) overLimit() error {
	if s == (source{address: s.address}) {
		return fault.Because("address_limit", errGuessing)
	}
	return fault.Because("user_limit", errGuessing)
}

// Guesses limits wrong secrets per username and address, and more widely per address.
// Nothing is counted per username alone, so nobody can lock a user out from elsewhere.
type Guesses struct {
	now func() time.Time

	mu               sync.Mutex
	ended            sync.Cond
	pairs, addresses buckets[source]
	underWay         map[source]int
}

// NewGuesses returns the limits, in failures a minute.
func NewGuesses(perUser, perAddress int, now func() time.Time) *Guesses {
	g := &Guesses{
		now: now, underWay: map[source]int{},
		pairs: newBuckets[source](perUser, time.Minute, now()), addresses: newBuckets[source](perAddress, time.Minute, now()),
	}
	g.ended.L = &g.mu
	return g
}

// Try checks credentials, first with recall, from memory, and unless that finds them right with
// ask. A caller over a limit gets a TooMany fault. The limit of the address as a whole only keeps
// ask from running, since a carrier puts thousands of phones behind one address.
//
// A NeedLogin fault counts against the caller. So does any refusal of a secret that recall knew to
// differ, since the caller can tell that the right one would have passed.
func (g *Guesses) Try(address netip.Addr, username string, recall func() (right, known bool), ask func() error) error {
	if g.pairs.limit == 0 {
		if right, _ := recall(); right {
			return nil
		}
		return ask()
	}
	whole := source{address: address.As16()}
	if !address.Unmap().Is4() {
		clear(whole.address[8:]) // an IPv6 subscriber has a whole /64 to pick from
	}
	var right, known bool
	wrong := func(err error) bool { return err != nil && (known || fault.KindOf(err) == fault.NeedLogin) }
	return g.within(g.pairs, source{whole.address, userOf(username)}, wrong, func() error {
		if right, known = recall(); right {
			return nil
		}
		return g.within(g.addresses, whole, wrong, ask)
	})
}

// within runs a check under one limit. A check under way counts as a failure until it has ended, and
// further ones queue behind it. Otherwise a thousand guesses sent at once would all be checked before
// the first was counted.
func (g *Guesses) within(limit buckets[source], s source, wrong func(error) bool, check func() error) (err error) {
	if err := g.begin(limit, s); err != nil {
		return err
	}
	defer func() { g.end(limit, s, wrong(err)) }()
	return check()
}

func (g *Guesses) begin(limit buckets[source], s source) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	var deadline time.Time
	for {
		now := g.now()
		switch left := limit.left(s, now); {
		case left < 1:
			return s.overLimit()
		case g.underWay[s] < left:
			g.underWay[s]++
			return nil
		case deadline.IsZero():
			deadline = now.Add(maxQueueing)
		case now.After(deadline):
			return errQueueing
		}
		g.ended.Wait()
	}
}

func (g *Guesses) end(limit buckets[source], s source, failed bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if n := g.underWay[s]; n > 1 {
		g.underWay[s] = n - 1
	} else {
		delete(g.underWay, s)
	}
	if failed {
		limit.use(s, 1, g.now())
	}
	g.ended.Broadcast()
}
