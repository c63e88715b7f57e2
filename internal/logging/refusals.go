package logging

import (
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// The most lines that each cause gets in one window. Causes are counted apart, so a flood of one hides no other.
const (
	refusalWindow   = time.Minute
	linesPerCause   = 300
	linesPerAddress = 30
	linesPerSubject = 5
)

// Refusal has the fields by which the audit lines of refused requests are rate-limited.
type Refusal struct {
	// Event and Cause must be constants: nothing else bounds how many there are.
	Event, Cause string
	Address      netip.Addr
	// Subject is who was refused, if that is known. It is not written.
	Subject string
}

type cause struct{ event, cause string }

type subject struct {
	address netip.Addr
	name    string
}

type count struct{ written, omitted int }

// window counts the refusals of one cause. Its maps grow only with a line that is written.
type window struct {
	count
	since     time.Time
	timer     *time.Timer
	addresses map[netip.Addr]*count
	subjects  map[subject]int
}

type refusals struct {
	omitted atomic.Uint64

	mu      sync.Mutex
	windows map[cause]*window
}

// Refused writes the audit line of a refusal with its cause, or counts it where there have been too
// many like it. It calls attrs only for a line that it writes.
func (l *Log) Refused(r Refusal, attrs func() []slog.Attr) {
	if l.admit(r) {
		l.audit(refusalLane, r.Event, append(attrs(), slog.String("cause", r.Cause)))
	} else {
		l.refusals.omitted.Add(1)
	}
}

// OmittedRefusals counts the refusals that got no line of their own.
func (l *Log) OmittedRefusals() uint64 { return l.refusals.omitted.Load() }

// Subscriber returns the address under which a client is counted, here and in the limit on wrong secrets.
// An IPv6 address is cut to its /64, since one subscriber can use any address in it.
func Subscriber(address netip.Addr) netip.Addr {
	if address = address.Unmap(); address.Is6() {
		network, _ := address.Prefix(64)
		return network.Addr()
	}
	return address
}

// admit counts a refusal, and reports whether it is within the limits and so gets a line.
func (l *Log) admit(r Refusal) bool {
	all, c, address := &l.refusals, cause{r.Event, r.Cause}, Subscriber(r.Address)
	all.mu.Lock()
	defer all.mu.Unlock()
	w := all.windows[c]
	if w == nil {
		w = &window{since: time.Now(), addresses: map[netip.Addr]*count{}, subjects: map[subject]int{}}
		w.timer = time.AfterFunc(refusalWindow, func() { l.endWindows(func(open *window) bool { return open == w }) })
		if all.windows == nil {
			all.windows = map[cause]*window{}
		}
		all.windows[c] = w
	}
	from, who := w.addresses[address], subject{address, r.Subject}
	addressFull := from != nil && from.written >= linesPerAddress
	if w.written >= linesPerCause || addressFull || w.subjects[who] >= linesPerSubject {
		if w.omitted++; from != nil {
			from.omitted++
		}
		return false
	}
	if from == nil {
		from = new(count)
		w.addresses[address] = from
	}
	w.written++
	from.written++
	w.subjects[who]++
	return true
}

// SummariseRefusals ends all windows now, and writes their summaries of omitted refusals.
func (l *Log) SummariseRefusals() { l.endWindows(func(*window) bool { return true }) }

func (l *Log) endWindows(due func(*window) bool) {
	ended := map[cause]*window{}
	l.refusals.mu.Lock()
	for c, w := range l.refusals.windows {
		if due(w) {
			w.timer.Stop()
			ended[c] = w
			delete(l.refusals.windows, c)
		}
	}
	l.refusals.mu.Unlock()
	for c, w := range ended {
		if w.omitted > 0 {
			l.audit(refusalLane, "refusals_omitted", w.summary(c))
		}
	}
}

func (w *window) summary(c cause) []slog.Attr {
	attrs := []slog.Attr{
		slog.String("of", c.event), slog.String("cause", c.cause), slog.Int("count", w.omitted),
		slog.String("since", w.since.Format(time.RFC3339)),
	}
	top, most := netip.Addr{}, 0
	for address, from := range w.addresses {
		if from.omitted > most {
			top, most = address, from.omitted
		}
	}
	if most > 0 {
		attrs = append(attrs, slog.String("top_address", top.String()), slog.Int("top_count", most))
	}
	return attrs
}
