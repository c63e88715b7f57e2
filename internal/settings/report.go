package settings

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

const (
	maxMessages     = 20
	maxMessageRunes = 500
)

// Printable spells out the characters that a terminal would obey or hide, such as \x1b and \u202e.
// Line breaks and tabs stay.
func Printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if r != '\n' && r != '\t' && unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

var lineBreaks = strings.NewReplacer("\n", `\n`, "\t", `\t`)

// oneLine makes a message printable and short. It keeps both ends, which hold the setting and the fix.
func oneLine(message string) string {
	runes := []rune(lineBreaks.Replace(Printable(message)))
	if len(runes) > maxMessageRunes {
		return string(runes[:maxMessageRunes/2]) + "…" + string(runes[len(runes)-maxMessageRunes/2:])
	}
	return string(runes)
}

// Warn adds a warning, unless there are already more than anyone would read.
func (c *Config) Warn(message string) {
	if n := len(c.Warnings); n < maxMessages {
		c.Warnings = append(c.Warnings, oneLine(message))
	} else if n == maxMessages {
		c.Warnings = append(c.Warnings, "there are more warnings; mend these first")
	}
}

// report is the first problems, and a count of the rest.
type report struct {
	first []error
	more  int
}

// Report is errors.Join for people: its text has a bounded number of short, printable lines.
func Report(problems ...error) error {
	var r report
	for _, problem := range problems {
		r.add(problem)
	}
	if len(r.first) == 0 {
		return nil
	}
	return &r
}

func (r *report) add(problem error) {
	switch p := problem.(type) { //nolint:errorlint // one that is wrapped is a single problem
	case nil:
		return
	case *report:
		for _, part := range p.first {
			r.add(part)
		}
		r.more += p.more
		return
	case interface{ Unwrap() []error }:
		if joined := errors.Join(p.Unwrap()...); joined != nil && joined.Error() == problem.Error() {
			r.add(&report{first: p.Unwrap()})
			return
		}
	}
	if len(r.first) < maxMessages {
		r.first = append(r.first, problem)
	} else {
		r.more++
	}
}

func (r *report) Unwrap() []error { return r.first }

func (r *report) Error() string {
	var lines []string
	for _, problem := range r.first {
		lines = append(lines, oneLine(problem.Error()))
	}
	if r.more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more; mend these first", r.more))
	}
	return strings.Join(lines, "\n")
}
