package verifier

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/util/outbound"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

const (
	longPoll = 20 * time.Second
	// After maxIdlePages empty pages in a row that came without a wait, each request is delayed by
	// idlePause. Nodes that disagree could otherwise keep the verifier in a busy loop.
	maxIdlePages = 5
	idlePause    = 50 * time.Millisecond
)

// feed reads the revocation feed, and holds the verifier's position in it.
type feed struct {
	v                        *Verifier
	address, service, secret string

	cursor string
	// synced is zero unless the last page was current.
	synced moment
	idle   int
}

// ask requests the next page and merges it. It implements round.
func (f *feed) ask(ctx context.Context, urgent bool) (moment, error) {
	config := &f.v.config
	if f.idle >= maxIdlePages {
		if err := sleep(ctx, idlePause); err != nil {
			return moment{}, err
		}
	}
	wait := min(longPoll, config.MaxStaleness/3)
	// After a page that was read late, a long poll could outlast what is left of MaxStaleness.
	if urgent || f.synced.isZero() || f.synced.age(config.Now()) > config.MaxStaleness/3 {
		wait = 0
	}
	query := url.Values{
		"cursor": {f.cursor}, "wait": {wait.String()}, "issuer": {config.Issuer}, "audience": {config.Audience},
	}
	asked := momentAt(config.Now())
	answer, err := f.v.get(ctx, f.address+"?"+query.Encode(), wait, func(req *http.Request) {
		req.SetBasicAuth(f.service, f.secret)
	})
	if err != nil {
		return moment{}, err
	}
	page, synced, err := f.v.merge(answer, asked)
	if err != nil {
		return moment{}, err
	}
	f.cursor, f.synced = page.Cursor, synced
	if f.idle++; len(page.Entries) > 0 || time.Since(asked.steady) > idlePause {
		f.idle = 0
	}
	return synced, nil
}

func readPage(answer outbound.Answer) (page revocation.Page, err error) {
	if answer.Status == http.StatusUnauthorized || answer.Status == http.StatusForbidden {
		return page, errRefused
	}
	if answer.Status == http.StatusNotFound {
		return page, errors.New("there is no feed at this address; use that of AMS's internal_listen")
	}
	if answer.Status != http.StatusOK {
		return page, fmt.Errorf("the feed has HTTP status %d", answer.Status)
	}
	err = json.Unmarshal(answer.Body, &page)
	switch {
	case page.Version > revocation.FeedVersion:
		return page, fmt.Errorf("the feed has version %d, which is newer than this verifier; upgrade it", page.Version)
	case err != nil:
		return page, fmt.Errorf("the feed is malformed: %w", err)
	case page.Version < 1 || page.Cursor == "" || page.Entries == nil ||
		slices.ContainsFunc(page.Entries, func(e revocation.Entry) bool { return e.Kind == 0 || e.ID == "" }):
		return page, errors.New("the answer is not a page of the feed")
	}
	return page, nil
}

// checkIssuer accepts a page without an issuer or audience, as an older node sends. It also accepts
// the node's audience for a verifier of shared tokens alone, whose own has SharedAudienceSuffix.
func (c *Config) checkIssuer(page revocation.Page) error {
	switch {
	case page.Issuer != "" && page.Issuer != c.Issuer:
		return fmt.Errorf("%w: its token.issuer is %.200q, not %q", errOtherIssuer, page.Issuer, c.Issuer)
	case page.Audience != "" && page.Audience != c.Audience && page.Audience+jwtutil.SharedAudienceSuffix != c.Audience:
		return fmt.Errorf("%w: its token.audience is %.200q, not %q", errOtherIssuer, page.Audience, c.Audience)
	}
	return nil
}

// merge applies a page of the feed. It returns the time as of which the verifier is now up to date, or
// zero. A page never removes an entry, so a node that has lost one cannot make a follower forget it.
func (v *Verifier) merge(answer outbound.Answer, asked moment) (page revocation.Page, synced moment, err error) {
	if page, err = readPage(answer); err != nil {
		return page, synced, err
	}
	if err = v.config.checkIssuer(page); err != nil {
		if v.saved != nil {
			v.saved.invalidate()
		}
		return page, synced, err
	}
	var news stateNews
	if v.saved != nil {
		news.Entries = slices.DeleteFunc(slices.Clone(page.Entries), v.checker.Revoked.Covers)
	}
	v.checker.Revoked.Add(page.Entries...)
	old := v.checker.Revoked.Scope()
	rescoped := page.Scope != nil && (old == nil || old.Since != page.Scope.Since || old.Pruned != page.Scope.Pruned ||
		!slices.Equal(old.Stores, page.Scope.Stores))
	if rescoped {
		v.checker.Revoked.SetScope(*page.Scope)
		news.Scope = page.Scope
	}
	v.watches.review(page.Entries, rescoped)
	if page.Keys != nil {
		if err = v.setKeys(page.Keys); err == nil {
			news.Keys = page.Keys
		}
	}
	if page.Current && err == nil {
		synced = asked.plusHeld(page.HeldMS, v.config.Now())
	}
	if v.saved != nil {
		v.saved.record(news, synced.wall)
	}
	return page, synced, err
}
