//go:build unix

package e2e

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// historyNote is an event in words. It never holds a token or a secret.
type historyNote struct {
	at   moment
	text string
}

func (h *history) now() moment { return time.Since(h.began) }

// record makes a change to the history from any goroutine.
func (h *history) record(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
}

func (tr *trial) note(text string) {
	tr.t.Helper()
	tr.record(func() { tr.notes = append(tr.notes, historyNote{tr.now(), text}) })
	if testing.Verbose() {
		tr.t.Logf("%7.2fs  %s", tr.now().Seconds(), text)
	}
}

// violation is the first attempt by an access that succeeded and was not allowed to.
type violation struct {
	*wayIn
	try attempt
}

// judgement is the outcome of checking a history against the model.
type judgement struct {
	violations []violation
	// The refusals that the model demanded, by kind of removal and by who refused.
	byKind, byMember map[string]int
	// excused counts the attempts that succeeded after a removal and were allowed to.
	removed, attempts, excused int
}

func (h *history) judge() judgement {
	h.mu.Lock()
	defer h.mu.Unlock()
	j := judgement{byKind: map[string]int{}, byMember: map[string]int{}, removed: len(h.accesses)}
	for _, a := range h.accesses {
		allowed, violated := h.mayAdmit(a), false
		j.attempts += len(a.attempts)
		for _, try := range a.attempts {
			switch {
			case try.result == unanswered || try.from < a.removal.to:
			case allowed(try):
				if try.result == admitted {
					j.excused++
				}
			case try.result == turnedAway:
				j.byKind[a.removal.kind]++
				j.byMember[try.at.name]++
			case !violated:
				violated = true
				j.violations = append(j.violations, violation{a, try})
			}
		}
	}
	return j
}

func (j judgement) String() string {
	text := fmt.Sprintf("%d accesses were removed and tried %d times; %d later successes were within the model.",
		j.removed, j.attempts, j.excused)
	for _, counts := range []map[string]int{j.byMember, j.byKind} {
		text += "\nRefusals that the model demanded:"
		for _, name := range slices.Sorted(maps.Keys(counts)) {
			text += fmt.Sprintf(" %s %d;", name, counts[name])
		}
	}
	return text
}

// check ends the test if the history so far breaks the model. It tells the violation that came
// soonest after its removal, since that one has the fewest events.
func (tr *trial) check() {
	j := tr.judge()
	if len(j.violations) == 0 {
		return
	}
	counts := map[string]int{}
	for _, v := range j.violations {
		counts[v.what+" ("+v.removal.kind+")"]++
	}
	var summary strings.Builder
	for _, what := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&summary, "%5d  %s\n", counts[what], what)
	}
	shortest := slices.MinFunc(j.violations, func(a, b violation) int {
		return cmp.Compare(a.try.from-a.removal.to, b.try.from-b.removal.to)
	})
	tr.t.Fatalf("%d of %d removed accesses got in again:\n%sOne of them:\n%s%s",
		len(j.violations), j.removed, &summary, tr.story(shortest), tr.complaints(shortest.try.at))
}

func (h *history) story(v violation) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	r := v.removal
	how := r.at.name + " acknowledges"
	if r.byCommand {
		how = "a command with the settings of " + how
	}
	events := []historyNote{
		{r.to, fmt.Sprintf("* %s the removal (%s), begun at %.2fs", how, r.kind, r.from.Seconds())},
		{v.try.to, fmt.Sprintf("* %s LETS IN the %s, sent at %.2fs", v.try.at.name, v.what, v.try.from.Seconds())},
	}
	told := map[*timeline]bool{}
	for _, w := range h.witnesses(v.wayIn)[1:] {
		if !told[w.node] && w.from < v.try.from {
			told[w.node] = true
			events = append(events, historyNote{w.from, "* " + w.node.name + " refuses the " + v.what})
		}
	}
	// The faults under way at the removal began in its round.
	var since moment
	for _, n := range h.notes {
		if strings.HasPrefix(n.text, "round ") && n.at < r.from {
			since = n.at
		}
	}
	return inOrder(append(events, h.notesIn(period{since, v.try.to})...))
}

func (h *history) notesIn(p period) []historyNote {
	return slices.DeleteFunc(slices.Clone(h.notes), func(n historyNote) bool { return n.at < p.from || n.at > p.to })
}

func inOrder(events []historyNote) string {
	slices.SortStableFunc(events, func(a, b historyNote) int { return cmp.Compare(a.at, b.at) })
	var text strings.Builder
	for _, e := range events {
		fmt.Fprintf(&text, "%8.2fs  %s\n", e.at.Seconds(), e.text)
	}
	return text.String()
}

// abort ends the test with the events of this round, for a failure that is no violation of the model.
func (tr *trial) abort(why string) {
	tr.t.Helper()
	tr.check()
	var events string
	tr.record(func() { events = inOrder(tr.notesIn(period{tr.roundBegan, never})) })
	for _, m := range tr.members {
		events += tr.complaints(m.timeline)
	}
	tr.t.Fatalf("%s\n%s", why, events)
}

var complaint = regexp.MustCompile(`(?m)^(.*"level":"(WARN|ERROR)"|[^{\n]).*`)

// complaints returns the last warnings and errors of a member's present process.
func (tr *trial) complaints(of *timeline) string {
	m := tr.members[slices.IndexFunc(tr.members, func(m *member) bool { return m.timeline == of })]
	lines := complaint.FindAllString(m.log.String(), -1)
	text := fmt.Sprintf("%s has logged %d warnings or errors since its start\n", m.name, len(lines))
	for _, line := range lines[max(0, len(lines)-4):] {
		text += fmt.Sprintf("    %.400s\n", secrets.ReplaceAllString(line, "…"))
	}
	return text
}

// withoutLogs keeps launch from printing the log of each of the many processes after a failure.
type withoutLogs struct{ testing.TB }

func (withoutLogs) Logf(string, ...any) {}
