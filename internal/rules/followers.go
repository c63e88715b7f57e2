package rules

import (
	"context"
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/protocol/report"
	"github.com/wonlycloud/ams/revocation"
)

const (
	// forgetFollowerAfter is longer than a verifier's default staleness limit, so one that has lost touch is shown.
	forgetFollowerAfter = 10 * time.Minute
	maxFollowers        = 2000
)

// Follower is a service that reads the feed from one address.
type Follower struct {
	Service string
	Address netip.Addr
}

// Feed returns the next page for a follower, as ledger.Ledger.Feed does.
func (s *Service) Feed(ctx context.Context, who Follower, poll ledger.Poll) (revocation.Page, error) {
	if err := s.Policy().Unknown; err != nil {
		return revocation.Page{}, err
	}
	signing := func() ledger.Signing {
		p := s.Policy()
		return ledger.Signing{Keys: p.Published(s.Now()), Issuer: p.Checker.Issuer, Audience: p.Checker.Audience}
	}
	answered := s.followers.startPoll(who, poll.Differs(signing()), s.Now)
	page, err := s.Ledger.Feed(ctx, poll, signing)
	answered(err == nil && page.Current)
	return page, err
}

// Followers returns those that have read the feed in the last ten minutes, in no order.
func (s *Service) Followers() []report.Follower { return s.followers.list(s.Now()) }

// followers records how up to date each follower is. The zero value is ready for use.
type followers struct {
	mu   sync.Mutex
	seen map[Follower]*progress
}

type progress struct {
	// caughtUp is when it last had everything, or else when it first asked.
	caughtUp, answered time.Time
	// current says that the last answer completed its list.
	current       bool
	openPolls     int
	otherSettings bool
}

// startPoll records the start of a poll, and returns the function that records its end.
func (f *followers) startPoll(who Follower, otherSettings bool, now func() time.Time) (answered func(current bool)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.seen == nil {
		f.seen = map[Follower]*progress{}
	}
	p := f.seen[who]
	if p == nil {
		p = &progress{caughtUp: now()}
		if f.forgetOld(now()); len(f.seen) < maxFollowers {
			f.seen[who] = p
		}
	}
	p.openPolls++
	p.otherSettings = otherSettings
	return func(current bool) {
		f.mu.Lock()
		defer f.mu.Unlock()
		p.openPolls--
		p.answered, p.current = now(), current
		if current {
			p.caughtUp = p.answered
		}
	}
}

func (f *followers) forgetOld(now time.Time) {
	maps.DeleteFunc(f.seen, func(_ Follower, p *progress) bool {
		return p.openPolls == 0 && now.Sub(p.answered) > forgetFollowerAfter
	})
}

func (f *followers) list(now time.Time) (list []report.Follower) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.forgetOld(now)
	for who, p := range f.seen {
		behind := now.Sub(p.caughtUp)
		if p.current && p.openPolls > 0 {
			behind = 0
		}
		list = append(list, report.Follower{
			Service:       who.Service,
			Address:       who.Address.String(),
			BehindMS:      behind.Milliseconds(),
			OtherSettings: p.otherSettings,
		})
	}
	return list
}
