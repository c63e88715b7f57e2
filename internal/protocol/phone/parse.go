package phone

import (
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// written is a mainland number as people write it. Its first group has three digits or more, which
// keeps out 1-888-888-8888 and the like: those are another country's.
var written = regexp.MustCompile(`^(?:\(?(?:\+|00)? ?86\)?[ -]*)?(1\d\d(?:[ -]*\d){8})$`)

// Parse returns the username that a person means by a number: with China's country code, spaces or
// dashes, full-width digits, or the invisible characters that come with a copy from an address book.
func Parse(text string) (username string, ok bool) {
	if Valid(text) {
		return text, true
	}
	match := written.FindStringSubmatch(strings.TrimSpace(strings.Map(func(r rune) rune {
		switch {
		case unicode.Is(unicode.Cf, r):
			return -1
		case unicode.IsSpace(r):
			return ' '
		case unicode.Is(unicode.Pd, r), r == '−':
			return '-'
		}
		return r
	}, width.Fold.String(text))))
	if match == nil {
		return "", false
	}
	return strings.NewReplacer(" ", "", "-", "").Replace(match[1]), true
}
