package config

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/outbound"
	"github.com/wonlycloud/ams/internal/textfile"
)

// text returns a setting without the spaces around it. One that has a default cannot be empty.
func (r *reader) text(path, fallback string) string {
	value, set := r.lookup(path)
	if value = strings.TrimSpace(value); value != "" {
		return value
	}
	if set && fallback != "" {
		r.fail(path, "is empty; leave it out for the default, %s", fallback)
	}
	return fallback
}

func (r *reader) path(path, fallback string) string { return r.config.Resolve(r.text(path, fallback)) }

// unreadable takes the place of a secret whose file was reported, which would otherwise be reported
// again as missing or short.
const unreadable = "a stand-in for an unreadable secret"

// secret returns a setting exactly as written, or the line in the file that its _file form names.
func (r *reader) secret(path string) string {
	value, _ := r.lookup(path)
	file := r.path(path+"_file", "")
	if file == "" || (r.fromEnv(path) && !r.fromEnv(path+"_file")) {
		return value
	}
	if value != "" && r.fromEnv(path) == r.fromEnv(path+"_file") {
		r.fail(path, "is set, and so is %s_file; keep one", path)
	}
	data, err := r.config.Files.Read(file)
	if err == nil {
		if value, err = textfile.Line(data); err == nil && value == "" {
			err = errors.New("it is empty")
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", file, err)
		}
	}
	if err != nil {
		r.fail(path+"_file", "%v", err)
		return unreadable
	}
	return value
}

// words returns a list, which may also be one value with commas, as in the environment.
func (r *reader) words(path string) (words []string) {
	joined := r.text(path, "")
	for _, item := range r.items(path, "") {
		if word := r.text(item, ""); !r.fromEnv(path) {
			joined += "," + word
		}
	}
	for word := range strings.SplitSeq(joined, ",") {
		if word = strings.TrimSpace(word); word != "" {
			words = append(words, word)
		}
	}
	return words
}

func (r *reader) choice(path, fallback string, choices ...string) string {
	value := strings.ToLower(r.text(path, fallback))
	if !slices.Contains(choices, value) {
		r.fail(path, "must be one of %s, not %q", strings.Join(choices, ", "), value)
		return fallback
	}
	return value
}

func (r *reader) flag(path string) bool {
	switch value := strings.ToLower(r.text(path, "false")); value {
	case "true", "yes", "on", "1":
		return true
	case "false", "no", "off", "0":
	default:
		r.fail(path, "must be true or false, not %q", value)
	}
	return false
}

func (r *reader) number(path string, fallback int) int {
	value := r.text(path, strconv.Itoa(fallback))
	n, err := strconv.ParseUint(value, 10, 31)
	if err != nil {
		r.fail(path, "must be a whole number from 0 to 2147483647, not %q", value)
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
		return 0, fmt.Errorf("%q is not a duration such as 90s, 15m, 2h or 7d", text)
	}
	return d, nil
}

func (r *reader) duration(path, fallback, least, most string) time.Duration {
	d, err := ParseDuration(r.text(path, fallback))
	low, _ := ParseDuration(least)
	high, _ := ParseDuration(most)
	if err == nil && (d < low || d > high) {
		err = fmt.Errorf("must be from %s to %s", least, most)
	}
	if err != nil {
		r.fail(path, "%v", err)
		d, _ = ParseDuration(fallback)
	}
	return d
}

// moment demands a time zone: nodes in different zones must switch keys together.
func (r *reader) moment(path string) time.Time {
	value := r.text(path, "")
	t, err := time.Parse(time.RFC3339, strings.ToUpper(strings.Replace(value, " ", "T", 1)))
	if err != nil && value != "" {
		r.fail(path, "%q is not a time with a zone, such as 2027-01-01T00:00:00Z or 2027-01-01T08:00:00+08:00", value)
	}
	return t
}

func (r *reader) address(path, fallback string) string {
	value := r.text(path, fallback)
	_, port, err := net.SplitHostPort(value)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		r.fail(path, "must be HOST:PORT, such as %s, not %q", fallback, value)
		return fallback
	}
	return value
}

// checkEndpoint checks the URL of a service that is sent secrets.
func (r *reader) checkEndpoint(path, value string) {
	if err := outbound.CheckURL(value); err != nil {
		r.fail(path, "%v", err)
	} else if Cleartext(value) {
		r.warn("%s is not https, so secrets cross the network in the clear", path)
	}
}
