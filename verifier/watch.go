package verifier

import (
	"container/heap"
	"context"
	"errors"
	"hash/maphash"
	"slices"
	"sync"
	"time"
	"unique"

	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

// maxTimerDelay bounds how long a jump of the clock goes unnoticed.
const maxTimerDelay = time.Second

// Watch is Verify for a connection that stays open. The context that it returns is cancelled the
// moment the token ends, and context.Cause then wraps ErrRevoked, ErrExpired, ErrUnknownKey or
// ErrStale. It also ends with ctx.
//
// Call stop when the connection closes, as with context.WithCancel. After an error the context is
// done already, with that error as its cause.
func (v *Verifier) Watch(
	ctx context.Context, token string, need Need,
) (claims Claims, alive context.Context, stop context.CancelFunc, err error) {
	alive, cancel := context.WithCancelCause(ctx)
	if claims, err = v.Verify(ctx, token, need); err != nil {
		cancel(err)
		return Claims{}, alive, func() {}, err
	}
	w := &watch{
		cancel: cancel, kid: unique.Make(jwtutil.KeyID(token)), store: unique.Make(claims.Store),
		ids:   [3]string{claims.ID, claims.Username, claims.Grant},
		epoch: claims.Epoch, listsEpoch: claims.ListsEpoch, issuedAt: claims.IssuedAt, expiresAt: claims.ExpiresAt,
	}
	if err := v.watches.add(w); err != nil {
		return Claims{}, alive, func() {}, err
	}
	return claims, alive, func() { v.watches.stop(w) }, nil
}

// watch holds the claims of a watched token that decide when it expires or is revoked.
type watch struct {
	cancel     context.CancelCauseFunc
	kid, store unique.Handle[string]
	// ids are the token's jti, username and grant. links[i] is its node in the list of watches with the same ids[i].
	ids   [3]string
	links [3]struct{ prev, next *watch }

	epoch, listsEpoch, issuedAt, expiresAt int64
	// index is its position in the queue, or -1 once it has ended.
	index int
}

// indexed gives the kind of entry that names each of a watch's ids.
var indexed = []revocation.Kind{revocation.Token, revocation.User, revocation.Grant}

// end is when the token expires, in Unix nanoseconds.
func (ws *watches) end(w *watch) int64 {
	if w.ids[2] != "" { // a shared token gets no leeway
		return w.expiresAt * 1e9
	}
	return w.expiresAt*1e9 + int64(ws.v.config.Leeway)
}

// Len, Less, Swap, Push and Pop make the queue a heap by the watches' end.
func (ws *watches) Len() int           { return len(ws.queue) }
func (ws *watches) Less(i, j int) bool { return ws.end(ws.queue[i]) < ws.end(ws.queue[j]) }

func (ws *watches) Swap(i, j int) {
	q := ws.queue
	q[i], q[j] = q[j], q[i]
	q[i].index, q[j].index = i, j
}

func (ws *watches) Push(item any) {
	w, _ := item.(*watch)
	w.index, ws.queue = len(ws.queue), append(ws.queue, w)
}

func (ws *watches) Pop() any {
	last := len(ws.queue) - 1
	w := ws.queue[last]
	ws.queue[last] = nil
	ws.queue, w.index = ws.queue[:last], -1
	return w
}

// watches are all open watches, in a heap by expiry with one timer. A revocation finds its watches through
// chains. Only a change that concerns all tokens (the keys, the scope, lost lists, staleness) walks them all.
type watches struct {
	v *Verifier

	mu    sync.Mutex
	queue []*watch
	// chains maps the hash of an id to the head of a linked list of watches. A collision only costs an extra check.
	chains [3]map[uint64]*watch
	timer  *time.Timer
}

var seed = maphash.MakeSeed()

func (ws *watches) add(w *watch) error {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	heap.Push(ws, w)
	for i, id := range w.ids {
		if id == "" {
			continue
		}
		if ws.chains[i] == nil {
			ws.chains[i] = map[uint64]*watch{}
		}
		key := maphash.String(seed, id)
		if first := ws.chains[i][key]; first != nil {
			w.links[i].next, first.links[i].prev = first, w
		}
		ws.chains[i][key] = w
	}
	// The token may have ended since it was verified.
	err := ws.recheck(w)
	if w.index == 0 {
		ws.schedule()
	}
	return err
}

func (ws *watches) stop(w *watch) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.finish(w, nil)
}

func (ws *watches) finish(w *watch, cause error) {
	if w.index < 0 {
		return
	}
	heap.Remove(ws, w.index)
	for i, link := range w.links {
		if link.next != nil {
			link.next.links[i].prev = link.prev
		}
		switch key := maphash.String(seed, w.ids[i]); {
		case w.ids[i] == "":
		case link.prev != nil:
			link.prev.links[i].next = link.next
		case link.next != nil:
			ws.chains[i][key] = link.next
		default:
			delete(ws.chains[i], key)
		}
	}
	clear(w.links[:])
	w.cancel(cause)
}

// recheck ends a watch whose key is gone or whose token is revoked, and returns why.
func (ws *watches) recheck(w *watch) (cause error) {
	claims := Claims{
		ID: w.ids[0], Username: w.ids[1], Grant: w.ids[2], Store: w.store.Value(),
		Epoch: w.epoch, ListsEpoch: w.listsEpoch, IssuedAt: w.issuedAt, ExpiresAt: w.expiresAt,
	}
	switch list := ws.v.checker.Revoked; {
	case !slices.ContainsFunc(*ws.v.keys.Load(), func(k jwtutil.Key) bool { return k.ID() == w.kid.Value() }):
		cause = ErrUnknownKey
	case list != nil && claims.RevokedIn(list):
		cause = ErrRevoked
	default:
		return nil
	}
	ws.finish(w, cause)
	return cause
}

// review rechecks the watches that the entries name, or all of them.
func (ws *watches) review(entries []revocation.Entry, all bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, e := range entries {
		i := slices.Index(indexed, e.Kind)
		if i < 0 {
			all = true
			continue
		}
		for w := ws.chains[i][maphash.String(seed, e.ID)]; w != nil; {
			next := w.links[i].next
			_ = ws.recheck(w)
			w = next
		}
	}
	if all {
		for _, w := range slices.Clone(ws.queue) {
			_ = ws.recheck(w)
		}
	}
}

// schedule sets the timer for the first expiry, or for when the verifier would go stale.
func (ws *watches) schedule() {
	if len(ws.queue) == 0 {
		return
	}
	config := &ws.v.config
	now := config.Now()
	delay := min(maxTimerDelay, time.Duration(ws.end(ws.queue[0])-now.UnixNano()))
	if ws.v.link != nil && !config.InsecureIgnoreStaleness {
		delay = min(delay, config.MaxStaleness+time.Millisecond-ws.v.link.status.Load().synced.age(now))
	}
	if ws.timer == nil {
		ws.timer = time.AfterFunc(delay, ws.tick)
	} else {
		ws.timer.Reset(delay)
	}
}

func (ws *watches) tick() {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	now := ws.v.config.Now()
	for len(ws.queue) > 0 && ws.end(ws.queue[0]) <= now.UnixNano() {
		ws.finish(ws.queue[0], ErrExpired)
	}
	for stale := ws.v.readyAt(now); stale != nil && len(ws.queue) > 0; {
		ws.finish(ws.queue[len(ws.queue)-1], stale)
	}
	ws.schedule()
}

// ReturnString returns the return_string to send to the app for an error of Verify, or for the cause of
// a watch's end. The app gets a new token after RETURN_INVALID_TOKEN_STRING and
// RETURN_TOKEN_NOT_EXISTS_STRING. After any other refusal it tries again at once, so delay those.
func ReturnString(err error) string {
	switch {
	case err == nil:
		return "RETURN_SUCCESS_OK_STRING"
	case errors.Is(err, ErrInvalid):
		return "RETURN_INVALID_TOKEN_STRING"
	case errors.Is(err, ErrExpired), errors.Is(err, ErrRevoked):
		return "RETURN_TOKEN_NOT_EXISTS_STRING"
	case errors.Is(err, ErrForbidden):
		return "RETURN_PERMISSION_DENIED_STRING"
	}
	return "RETURN_SERVICE_UNAVAILABLE_STRING"
}
