package limits

import (
	"net/netip"
	"sync"
	"time"

	"github.com/wonlycloud/ams/internal/fault"
)

// maxQueueing leaves time for the check itself within the 15 s that the app waits.
const maxQueueing = 5 * time.Second

var (
	errGuessing = fault.New(fault.TooMany, "too many failed sign-ins from this address; wait a minute")
	errQueueing = fault.New(fault.Unavailable, "checking credentials is too slow at the moment; try again")
)

// source is a client address with a username, or with none for the address as a whole.
type source struct {
	address [16]byte
	user    user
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

// Try runs a check of credentials and counts a NeedLogin fault against the caller. A
// caller over the limit gets a TooMany fault, and the check does not run.
//
// A check under way counts as a failure until it has ended, and further ones queue behind
// it. Otherwise a thousand guesses sent at once would all be checked before the first was
// counted.
func (g *Guesses) Try(address netip.Addr, username string, check func() error) (err error) {
	if g.pairs.limit == 0 {
		return check()
	}
	whole := source{address: address.As16()}
	if !address.Unmap().Is4() {
		clear(whole.address[8:]) // an IPv6 subscriber has a whole /64 to pick from
	}
	pair := source{whole.address, userOf(username)}
	if err := g.begin(pair, whole); err != nil {
		return err
	}
	defer func() { g.end(pair, whole, fault.KindOf(err) == fault.NeedLogin) }()
	return check()
}

func (g *Guesses) begin(pair, whole source) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	var deadline time.Time
	for {
		now := g.now()
		forPair, forWhole := g.pairs.left(pair, now), g.addresses.left(whole, now)
		switch {
		case forPair < 1 || forWhole < 1:
			return errGuessing
		case g.underWay[pair] < forPair && g.underWay[whole] < forWhole:
			g.underWay[pair]++
			g.underWay[whole]++
			return nil
		case deadline.IsZero():
			deadline = now.Add(maxQueueing)
		case now.After(deadline):
			return errQueueing
		}
		g.ended.Wait()
	}
}

func (g *Guesses) end(pair, whole source, failed bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, s := range [...]source{pair, whole} {
		if n := g.underWay[s]; n > 1 {
			g.underWay[s] = n - 1
		} else {
			delete(g.underWay, s)
		}
	}
	if failed {
		g.pairs.use(pair, 1, g.now())
		g.addresses.use(whole, 1, g.now())
	}
	g.ended.Broadcast()
}
