package status

import (
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/protocol/report"
	"github.com/wonlycloud/ams/internal/store/shared"
)

func codes(findings []Finding) string {
	var names []string
	for _, f := range findings {
		names = append(names, f.Code)
	}
	return strings.Join(names, " ")
}

func TestWhatNeedsAnOperator(t *testing.T) {
	now := time.Now()
	door := func(address string, behind time.Duration) []report.Follower {
		return []report.Follower{{Service: "door", Address: address, BehindMS: behind.Milliseconds()}}
	}
	for _, c := range []struct {
		name               string
		a, b               report.Node
		problems, warnings string
	}{
		{name: "two nodes that agree"},
		{name: "a node that is not ready", b: report.Node{NotReady: "why"}, problems: "not_ready"},
		{name: "a clock a little off", b: report.Node{ClockAheadMS: 5000}},
		{name: "a clock far behind", b: report.Node{ClockAheadMS: -60_000}, problems: "clock"},
		{name: "a data_dir that fails", b: report.Node{RemovalsNotKept: true}, problems: "removals_not_kept"},
		{name: "another signer", b: report.Node{Keys: report.Keys{Signer: "b"}}, problems: "keys_differ"},
		{name: "a last key that retires", b: report.Node{Keys: report.Keys{SignerEnds: now.Add(time.Hour)}}, problems: "signer_ends"},
		{name: "an overdue rotation", b: report.Node{Keys: report.Keys{Overdue: true}}, problems: "rotation_overdue"},
		{name: "an ssh-agent that fails", b: report.Node{HSM: &report.Outcome{At: now, Error: "away"}}, problems: "hsm"},
		{
			name: "one old certificate", problems: "certificate_ends",
			a: report.Node{CertificateEnds: now.AddDate(1, 0, 0)}, b: report.Node{CertificateEnds: now.AddDate(0, 0, 1)},
		},
		{
			name: "a follower that went to another node",
			a:    report.Node{Followers: door("x", 5*time.Minute)}, b: report.Node{Followers: door("x", 0)},
		},
		{
			name: "a follower that was replaced", warnings: "follower_behind",
			a: report.Node{Followers: door("x", 5*time.Minute)}, b: report.Node{Followers: door("y", 0)},
		},
		{name: "a service that follows no more", a: report.Node{Followers: door("x", 5*time.Minute)}, problems: "follower_behind"},
	} {
		c.a.Name, c.b.Name = "a", "b"
		s := Of(Facts{Store: StoreFacts{Nodes: []shared.Listed{{Report: &c.a}, {Report: &c.b}}}}, now)
		Equal(t, c.name+": problems", codes(s.Problems), c.problems)
		Equal(t, c.name+": warnings", codes(s.Warnings), c.warnings)
	}
}

func TestANodeWithoutAReportStillShowsOtherKeys(t *testing.T) {
	s := Of(Facts{Store: StoreFacts{Nodes: []shared.Listed{{KeysTag: "a", Report: &report.Node{}}, {KeysTag: "b"}}}}, time.Now())
	Equal(t, "problems", codes(s.Problems), "keys_differ")
	Equal(t, "warnings", codes(s.Warnings), "no_report")
}

func TestAReportCannotWriteToTheTerminal(t *testing.T) {
	var screen strings.Builder
	node := report.Node{Name: "a\x1b[2J\tb", NotReady: "why\nok"}
	Print(&screen, Of(Facts{Store: StoreFacts{Nodes: []shared.Listed{{Report: &node}}}}, time.Now()))
	Equal(t, "an escape", strings.Contains(screen.String(), "\x1b"), false)
	Equal(t, "a line that says ok", strings.Contains(screen.String(), "\nok"), false)
}

func TestTheRosterOfACopyIsNotJudged(t *testing.T) {
	s := Of(Facts{Store: StoreFacts{Copy: true}}, time.Now())
	Equal(t, "problems", codes(s.Problems), "copy")
}
