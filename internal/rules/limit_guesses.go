package rules

import (
	"net/netip"
	"sync"
	"time"

	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/protocol/phone"
	"github.com/wonlycloud/ams/internal/util/bounded"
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
	user    phone.Key
}

// overLimit returns the refusal. The audit shows which of the two limits was reached, and the client cannot tell.
func (s source) overLimit() error {
	if s == (source{address: s.address}) {
		return fault.Because("address_limit", errGuessing)
	}
	return fault.Because("user_limit", errGuessing)
}

// guessLimit limits wrong secrets per username and address, and more widely per address.
// Nothing is counted per username alone, so nobody can lock a user out from elsewhere.
type guessLimit struct {
	off              bool
	pairs, addresses gate
}

// newGuessLimit returns the limits, in failures a minute.
func newGuessLimit(perUser, perAddress int, now func() time.Time) *guessLimit {
	g := &guessLimit{off: perUser == 0}
	g.pairs.init(perUser, now)
	g.addresses.init(perAddress, now)
	return g
}

// Try checks credentials. It first calls recall, which looks in the cache, and calls ask unless recall
// finds them right. A caller over a limit gets a TooMany fault. The limit of the address as a whole only
// keeps ask from running, since a carrier puts thousands of phones behind one address.
//
// A NeedLogin fault counts as a wrong guess. So does any failure for a secret that recall knew to differ
// from the cached one, since the caller can tell that the right one would have passed.
func (g *guessLimit) Try(
	address netip.Addr, username string, recall func() (right, known bool), ask func() error,
) (err error) {
	if g.off {
		if right, _ := recall(); right {
			return nil
		}
		return ask()
	}
	whole := source{address: logging.Subscriber(address).As16()}
	pair := source{whole.address, phone.KeyOf(username)}
	var right, known bool
	if err := g.pairs.begin(pair, func() bool { right, known = recall(); return right }); err != nil || right {
		return err
	}
	wrong := func() bool { return err != nil && (known || fault.KindOf(err) == fault.NeedLogin) }
	defer func() { g.pairs.end(pair, wrong()) }()
	if err = g.addresses.begin(whole, func() bool { return false }); err != nil {
		return err
	}
	defer func() { g.addresses.end(whole, wrong()) }()
	return ask()
}

// gate is one limit. A check under way counts as a failure until it has ended, and further ones queue
// behind it. Otherwise a thousand guesses sent at once would all be checked before the first was counted.
type gate struct {
	now    func() time.Time
	shards bounded.Shards[source, counts]
}

type counts struct {
	failures buckets[source]
	underWay map[source]int
	ended    *sync.Cond
}

func (g *gate) init(perMinute int, now func() time.Time) {
	g.now = now
	for i := range g.shards {
		g.shards[i].Value = counts{
			failures: newBuckets[source](perMinute, time.Minute, now()),
			underWay: map[source]int{},
			ended:    sync.NewCond(&g.shards[i]),
		}
	}
}

// begin waits for the source's turn, and then calls passes, which must be quick. Unless that returns
// true, a check is under way until end is called.
func (g *gate) begin(s source, passes func() bool) error {
	shard := g.shards.Lock(s)
	defer shard.Unlock()
	c := &shard.Value
	var deadline time.Time
	for {
		now := g.now()
		switch left := c.failures.left(s, now); {
		case left < 1:
			return s.overLimit()
		case c.underWay[s] < left:
			if !passes() {
				c.underWay[s]++
			}
			return nil
		case deadline.IsZero():
			deadline = now.Add(maxQueueing)
		case now.After(deadline):
			return errQueueing
		}
		c.ended.Wait()
	}
}

func (g *gate) end(s source, failed bool) {
	shard := g.shards.Lock(s)
	defer shard.Unlock()
	c := &shard.Value
	if c.underWay[s]--; c.underWay[s] == 0 {
		delete(c.underWay, s)
	}
	if failed {
		c.failures.use(s, 1, g.now())
	}
	c.ended.Broadcast()
}
