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
	// pageSize keeps the encoding of one page to about a millisecond. A snapshot's page can be larger, since a
	// part of the list is never split.
	pageSize = 500
	// markTimeout is how long a node waits to reach a mark that the follower got from another node. After that,
	// the follower has to start a snapshot.
	markTimeout = 100 * time.Millisecond
	// olderKeysWait ends a poll early while another node has newer keys, so that the follower's next poll may
	// reach that node.
	olderKeysWait = 250 * time.Millisecond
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
	// Issuer and Audience are what the follower expects. They are empty if it did not say.
	Issuer, Audience string
}

// Signing is the keys, issuer and audience of the tokens that a node signs.
type Signing struct {
	Keys
	Issuer, Audience string
}

// Differs reports whether the follower expects another issuer or audience than the node's.
func (p Poll) Differs(s Signing) bool {
	audience := p.Audience == "" || p.Audience == s.Audience || p.Audience == s.Audience+jwtutil.SharedAudienceSuffix
	return !audience || (p.Issuer != "" && p.Issuer != s.Issuer)
}

// cursor records what a follower has received. During a snapshot, which began at mark, the follower has the
// list's parts below part. Once part is revocation.Parts, it has every change up to mark. keys is the tag of its
// key set.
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

// Feed returns the page after the cursor. A cursor that is not in this node's journal starts a snapshot. With
// nothing to send, Feed waits for a change until poll.Wait has passed or ctx is done; a stale node then fails
// instead of sending an empty page. A follower with another issuer or audience is answered at once.
func (l *Ledger) Feed(ctx context.Context, poll Poll, signing func() Signing) (revocation.Page, error) {
	arrived := time.Now()
	if _, loaded := l.Lag(); !loaded {
		return revocation.Page{}, l.Fresh()
	}
	at, valid := parseCursor(poll.Cursor)
	from, held := l.Position(), at.keys
	if journal, _, _ := l.view(); valid && index(journal, at.mark) < 0 {
		late, cancel := context.WithTimeout(ctx, markTimeout)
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
		next.keys = published.Tag
		if sets.newer(held, published.Tag) {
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
		hasNews := more || next.part != at.part || page.Keys != nil || len(page.Entries) > 0 || had < 0
		rescoped := slices.ContainsFunc(journal[had+1:], func(c change) bool { return c.rescoped })
		if hasNews || rescoped || poll.Differs(published) {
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
			elsewhere = time.After(olderKeysWait)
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
	// Followers need neither the starts of batches nor the entries about stored records.
	entries = slices.DeleteFunc(entries, func(e revocation.Entry) bool {
		return e.Kind == 0 || e.Kind == revocation.Record
	})
	more = at.part < revocation.Parts || i < last
	return revocation.Page{Version: revocation.FeedVersion, Entries: entries}, at, more
}
