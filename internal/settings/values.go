package settings

import (
	"cmp"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/util/outbound"
)

// text returns a setting without the spaces around it. One that has a default cannot be empty.
// A slip stays in the value, since tokens and stores may depend on it.
func (r *reader) text(path string) string { return r.textOr(path, declared(path).fallback) }

func (r *reader) textOr(path, fallback string) string {
	l := r.lookup(path)
	if value := strings.TrimSpace(l.text); value != "" {
		r.doubt(path, l.slip(false))
		return value
	}
	if !l.empty && fallback != "" {
		r.fail(path, "is empty; leave it out for the default, %s", fallback)
	}
	return fallback
}

// term is text for a value with a fixed syntax, such as a number. Quotes, full-width forms and
// invisible characters cannot change the meaning of one, so they go.
func (r *reader) term(path string) string { return r.termOr(path, declared(path).fallback) }

func (r *reader) termOr(path, fallback string) string {
	value := r.textOr(path, fallback)
	l := r.lookup(path)
	if r.doubts[path] == "" {
		return value
	}
	l.escaped = false
	if l.text = tidy(wideComment.ReplaceAllString(value, "")); l.text != "" {
		delete(r.doubts, path)
		if r.doubt(path, l.slip(false)); r.doubts[path] == "" {
			return l.text
		}
	}
	r.refuseDoubt(path, "")
	return fallback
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

// choice returns one of the declared choices, in lower case.
func (r *reader) choice(path string) string {
	s := declared(path)
	fallback, choices := strings.ToLower(s.fallback), strings.Fields(strings.ToLower(strings.Join(s.choices, " ")))
	value := strings.ToLower(r.termOr(path, fallback))
	if !slices.Contains(choices, value) {
		r.fail(path, "must be one of %s, not %.60q", strings.Join(choices, ", "), value)
		return fallback
	}
	return value
}

func (r *reader) flag(path string) bool {
	switch value := strings.ToLower(r.term(path)); value {
	case "true", "yes", "on", "1":
		return true
	case "false", "no", "off", "0":
	default:
		r.fail(path, "must be true or false, not %.60q", value)
	}
	return false
}

func (r *reader) number(path string) int {
	fallback, _ := strconv.Atoi(declared(path).fallback)
	return r.numberOr(path, fallback)
}

// numberOr is number for a setting whose default follows from another setting.
func (r *reader) numberOr(path string, fallback int) int {
	value, s := r.termOr(path, strconv.Itoa(fallback)), declared(path)
	least, _ := strconv.ParseUint(s.least, 10, 31)
	most, _ := strconv.ParseUint(cmp.Or(s.most, "2147483647"), 10, 31)
	n, err := strconv.ParseUint(value, 10, 31)
	if err != nil || n < least || n > most {
		r.fail(path, "must be a whole number from %d to %d, not %.60q", least, most, value)
		return fallback
	}
	return int(n)
}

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

func (r *reader) duration(path string) time.Duration {
	s := declared(path)
	d, err := ParseDuration(r.term(path))
	low, _ := ParseDuration(s.least)
	high, _ := ParseDuration(s.most)
	if err == nil && (d < low || d > high) {
		err = fmt.Errorf("must be from %s to %s", s.least, s.most)
	}
	if err != nil {
		r.fail(path, "%v", err)
		d, _ = ParseDuration(s.fallback)
	}
	return d
}

// moment demands a time zone: nodes in different zones must switch keys together.
func (r *reader) moment(path string) time.Time {
	value := r.term(path)
	t, err := time.Parse(time.RFC3339, strings.ToUpper(strings.Replace(value, " ", "T", 1)))
	if err != nil && value != "" {
		r.fail(path, "%.60q is not a time with a zone, such as 2027-01-01T00:00:00Z or 2027-01-01T08:00:00+08:00", value)
	}
	return t
}

func (r *reader) address(path string) string {
	value, fallback := r.term(path), declared(path).fallback
	_, port, err := net.SplitHostPort(value)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		r.fail(path, "must be HOST:PORT, such as %s, not %.60q", fallback, value)
		return fallback
	}
	return value
}

// checkEndpoint checks the URL of a service that is sent secrets.
func (r *reader) checkEndpoint(path, value string) {
	if err := outbound.ValidateURL(value); err != nil {
		r.fail(path, "%v", err)
	} else if Cleartext(value) {
		r.warn("%s is not https, so secrets cross the network in the clear", path)
	}
}
