package settings

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// text returns a setting without the spaces around it. A setting that has a default cannot be empty.
// A slip stays in the value, since tokens and stores may depend on it.
func (r *reader) text(s setting) string {
	l := r.lookup(s.name)
	if value := strings.TrimSpace(l.text); value != "" {
		r.doubt(s.name, l.slip(false))
		return value
	}
	if s.fallback != "" {
		r.fail(s.name, "is empty; leave it out for the default, %s", s.fallback)
	}
	return s.fallback
}

// term is text for a value with a fixed syntax, such as a number. Quotes, full-width forms and
// invisible characters cannot change the meaning of such a value, so they are removed.
func (r *reader) term(s setting) string {
	value := r.text(s)
	if r.doubts[s.name] == "" {
		return value
	}
	l := r.lookup(s.name)
	l.escaped = false
	if l.text = tidy(wideComment.ReplaceAllString(value, "")); l.text != "" {
		delete(r.doubts, s.name)
		if r.doubt(s.name, l.slip(false)); r.doubts[s.name] == "" {
			return l.text
		}
	}
	r.refuseDoubt(s.name, "")
	return s.fallback
}

// words returns a list of terms, which may also be one value with commas, as in the environment.
func (r *reader) words(path string) (words []string) {
	values := []leaf{r.lookup(path)}
	for _, item := range r.items(path, "") {
		if l := r.lookup(item); !r.fromEnv(path) {
			values = append(values, l)
		}
	}
	for _, l := range values {
		for word := range strings.SplitSeq(narrow(l.text), ",") {
			if l.text = tidy(word); l.text != "" {
				r.doubt(path, l.slip(false))
				words = append(words, l.text)
			}
		}
	}
	return words
}

func (r *reader) roles(s setting) []string {
	roles := r.words(s.name)
	unknown := func(role string) bool { return !slices.Contains(s.choices, role) }
	if len(roles) == 0 || slices.ContainsFunc(roles, unknown) {
		r.fail(s.name, "must list one or more of verify, admin and exchange, not %.20q", roles)
	}
	return roles
}

// choice returns one of the declared choices, in lower case.
func (r *reader) choice(s setting) string {
	s.fallback = strings.ToLower(s.fallback)
	choices := strings.ToLower(strings.Join(s.choices, ", "))
	value := strings.ToLower(r.term(s))
	if !slices.Contains(strings.Split(choices, ", "), value) {
		r.fail(s.name, "must be one of %s, not %.60q", choices, value)
		return s.fallback
	}
	return value
}

func (r *reader) logLevel(s setting) (level slog.Level) {
	_ = level.UnmarshalText([]byte(r.choice(s))) // slog knows all four
	return level
}

func (r *reader) flag(s setting) bool {
	switch value := strings.ToLower(r.term(s)); value {
	case "true", "yes", "on", "1":
		return true
	case "false", "no", "off", "0":
	default:
		r.fail(s.name, "must be true or false, not %.60q", value)
	}
	return false
}

func (r *reader) number(s setting) int {
	value := r.term(s)
	least, _ := strconv.ParseUint(s.least, 10, 31)
	most, _ := strconv.ParseUint(cmp.Or(s.most, "2147483647"), 10, 31)
	n, err := strconv.ParseUint(value, 10, 31)
	if err != nil || n < least || n > most {
		r.fail(s.name, "must be a whole number from %d to %d, not %.60q", least, most, value)
		n, _ = strconv.ParseUint(s.fallback, 10, 31)
	}
	return int(n)
}

// numberOrNoLimit turns 0 into the largest number.
func (r *reader) numberOrNoLimit(s setting) int { return cmp.Or(r.number(s), math.MaxInt32) }

var days = regexp.MustCompile(`^(\d+(?:\.\d+)?)d`)

// ParseDuration reads a Go duration, which may start with a number of days: 90s, 2h, 7d, 1d12h.
func ParseDuration(text string) (time.Duration, error) {
	rest := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	if n, err := strconv.ParseFloat(rest, 64); err == nil && n != 0 {
		return 0, fmt.Errorf("%s needs a unit: write %ss for seconds, or use m, h or d", rest, rest)
	}
	if match := days.FindStringSubmatch(rest); match != nil {
		n, _ := strconv.ParseFloat(match[1], 64)
		rest = strconv.FormatFloat(24*n, 'f', -1, 64) + "h" + rest[len(match[0]):]
	}
	d, err := time.ParseDuration(rest)
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%.60q is not a duration such as 90s, 15m, 2h or 7d", text)
	}
	return d, nil
}

func (r *reader) duration(s setting) time.Duration {
	d, err := ParseDuration(r.term(s))
	low, _ := ParseDuration(s.least)
	high, _ := ParseDuration(s.most)
	if err == nil && (d < low || d > high) {
		err = fmt.Errorf("must be from %s to %s", s.least, s.most)
	}
	if err != nil {
		r.fail(s.name, "%v", err)
		d, _ = ParseDuration(s.fallback)
	}
	return d
}

// moment demands a time zone: nodes in different zones must switch keys together.
func (r *reader) moment(s setting) time.Time {
	value := r.term(s)
	t, err := time.Parse(time.RFC3339, strings.ToUpper(strings.Replace(value, " ", "T", 1)))
	if err != nil && value != "" {
		r.fail(s.name, "%.60q is not a time with a zone, "+
			"such as 2027-01-01T00:00:00Z or 2027-01-01T08:00:00+08:00", value)
	}
	return t
}
