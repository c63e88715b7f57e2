package ledger

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

const (
	// pageSize keeps the encoding of one page to about a millisecond. A snapshot adds a part whole.
	pageSize = 500
	// lateMark is how long a node waits for a mark that another node has already
	// handed out, before it makes the follower start a snapshot.
	lateMark = 100 * time.Millisecond
	// tryElsewhere is how long a follower waits here while another node has newer keys for it.
	tryElsewhere = 250 * time.Millisecond
)

// Keys is the published key set.
type Keys struct {
	JWKS []byte
	// Tag changes when JWKS does, and holds no dot.
	Tag string
	// Until is when the set next changes by itself; zero means never.
	Until time.Time
}

// Poll is a follower's request.
type Poll struct {
	Cursor string
	Wait   time.Duration
	// Issuer and Audience are the follower's own, where it tells them.
	Issuer, Audience string
}

// Signing is what a node signs its tokens with and for.
type Signing struct {
	Keys
	Issuer, Audience string
}

// Differs reports whether the follower has said that it expects other tokens than the node signs.
func (p Poll) Differs(s Signing) bool {
	audience := p.Audience == "" || p.Audience == s.Audience || p.Audience == s.Audience+jwtutil.SharedAudienceSuffix
	return !audience || (p.Issuer != "" && p.Issuer != s.Issuer)
}

// cursor is what a follower has: the parts of a snapshot before part, which was begun
// at mark; or, once part is revocation.Parts, every change up to mark.
type cursor struct {
	mark Mark
	part int
	keys string
}

func (c cursor) String() string { return fmt.Sprintf("%x.%d.%s", uint64(c.mark), c.part, c.keys) }

func parseCursor(text string) (cursor, bool) {
	fields := strings.Split(text, ".")
	if len(fields) != 3 {
		return cursor{}, false
	}
	mark, markErr := strconv.ParseUint(fields[0], 16, 64)
	part, partErr := strconv.Atoi(fields[1])
	if markErr != nil || partErr != nil || part < 0 || part > revocation.Parts {
		return cursor{}, false
	}
	return cursor{Mark(mark), part, fields[2]}, true
}

// Feed returns the page after the cursor. A cursor that this node cannot place
// starts a snapshot. With nothing to send it waits for a change, until the wait has
// passed or ctx is done; a stale node then fails instead of sending an empty page.
// A follower with another issuer or audience is not kept waiting.
func (l *Ledger) Feed(ctx context.Context, poll Poll, signing func() Signing) (revocation.Page, error) {
	arrived := time.Now()
	if _, loaded := l.Lag(); !loaded {
		return revocation.Page{}, l.Fresh()
	}
	at, valid := parseCursor(poll.Cursor)
	from, held := l.Position(), at.keys
	if journal, _, _ := l.view(); valid && index(journal, at.mark) < 0 {
		late, cancel := context.WithTimeout(ctx, lateMark)
		_ = l.Await(late, from, at.mark) // a mark that never comes starts a snapshot
		cancel()
	}
	if err := l.mayReplace(ctx, held, signing().Tag); err != nil {
		return revocation.Page{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, poll.Wait)
	defer cancel()
	for {
		waited := time.Since(arrived) // before the journal is read, so that the page is no older than it says
		journal, scope, changed := l.view()
		published := signing()
		page, next, more := l.page(journal, at)
		page.HeldMS, page.Issuer, page.Audience = waited.Milliseconds(), published.Issuer, published.Audience
		sets := *l.keySets.Load()
		if next.keys = published.Tag; sets.newer(held, published.Tag) {
			next.keys = held
		} else if held != published.Tag {
			page.Keys = published.JWKS
		}
		stale := l.Fresh()
		page.Cursor, page.Current = next.String(), !more && stale == nil
		if page.Current {
			page.Scope = scope
		}
		had := index(journal, at.mark)
		if more || next.part != at.part || page.Keys != nil || len(page.Entries) > 0 || had < 0 ||
			poll.Differs(published) || slices.ContainsFunc(journal[had+1:], func(c change) bool { return c.rescoped }) {
			return page, nil
		}
		if ctx.Err() != nil {
			return page, stale
		}
		at = next
		var retirement <-chan time.Time
		if !published.Until.IsZero() {
			retirement = time.After(published.Until.Sub(l.now()))
		}
		var elsewhere <-chan time.Time
		if !sets.newest(next.keys) {
			elsewhere = time.After(tryElsewhere)
		}
		select {
		case <-elsewhere:
			cancel()
		case <-changed:
		case <-retirement:
		case <-ctx.Done():
		}
	}
}

func (l *Ledger) page(journal []change, at cursor) (page revocation.Page, next cursor, more bool) {
	last := len(journal) - 1
	i := index(journal, at.mark)
	if i < 0 {
		i, at = last, cursor{mark: journal[last].mark}
	}
	entries := []revocation.Entry{}
	for ; at.part < revocation.Parts && len(entries) < pageSize; at.part++ {
		entries = l.List.AppendPart(entries, at.part)
	}
	for at.part == revocation.Parts && i < last && len(entries) < pageSize {
		i++
		at.mark, entries = journal[i].mark, append(entries, journal[i].entry)
	}
	entries = slices.DeleteFunc(entries, func(e revocation.Entry) bool { return e.Kind == 0 || e.Kind == revocation.Record })
	return revocation.Page{Version: revocation.FeedVersion, Entries: entries}, at, at.part < revocation.Parts || i < last
}
