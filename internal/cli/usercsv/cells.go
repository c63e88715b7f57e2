package usercsv

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/protocol/phone"
)

const (
	asText   = "format the column as text and enter it again"
	orExact  = `; if it really is that text, write ="TEXT"`
	notation = "was turned into scientific notation by a spreadsheet, which drops digits; " + asText
)

// rounded is a long number as a spreadsheet rewrites it. A secret such as 1e10 is not one.
var rounded = regexp.MustCompile(`^-?\d(([.,]\d+)?[Ee][+-]|[.,]\d+[Ee])\d+$`)

// doubts are the texts that a secret or an id is far likelier to have become than to be.
var doubts = []struct {
	pattern *regexp.Regexp
	problem string
}{
	{regexp.MustCompile(`^(#+|#[¡¿]?[\p{Lu}/0_ ]+[!?]|#(N/A|N/D|NV|GETTING_DATA)|(Err|错误):\d+)$`), "is a spreadsheet's error mark; mend its formula or widen the column"},
	{regexp.MustCompile(`^(?i:[(<\[]?(null|nil|none|nan|nat|n/?a|undefined|empty|blank|true|false|object object)[)>\]]?|\\N|[-—–/?？.0]|--+|\?\?+|[无空]|暂无|未知)$`), "is a mark for a missing value; write the value"},
	{regexp.MustCompile(`\*\*\*|•••`), "is masked; export the value itself"},
	{rounded, notation},
	{regexp.MustCompile(`^(\d+[.,]0+|\d{1,3}(,\d{3})+(\.\d+)?|[\d.]+%|[¥￥$€][\d,]+\.\d\d)$`), "was formatted as a number by a spreadsheet, which drops leading zeros; " + asText},
	{regexp.MustCompile(`^(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?/\d\d?/\d{2,4}|\d\d?-[A-Z][a-z]{2}(-\d+)?|(\d+年)?\d+月(\d+日)?)( \d+:[\d:]+)?$`), "was turned into a date by a spreadsheet; " + asText},
	{regexp.MustCompile(`^=(\$?[A-Z]{1,3}\$?\d+|[A-Za-z.]+\(.*\))$`), "is a formula; paste its value instead"},
	{regexp.MustCompile(`^'([\d.]+([Ee]\+?\d+)?$|[=+@-])`), "starts with an apostrophe, which may be a spreadsheet's mark for text; take it away"},
	{regexp.MustCompile(`^(“.*”|‘.*’|'.*'|".*")$`), "is in quotes that would become part of it; take them away"},
	{regexp.MustCompile(`[，；、｜]|(?i:[,;|\s](read|write)([,;|\s]|$))`), "seems to run on into the next cell; separate the cells as the header does"},
	{regexp.MustCompile(`[\x{FF01}-\x{FF5E}]`), "has full-width letters, digits or signs; type it with the input method off"},
	{regexp.MustCompile(`\p{Cf}`), "has an invisible character inside; type it again"},
}

// harmless spares most cells the patterns: no doubt is this long and made of these characters alone.
func harmless(text string) bool {
	for i := range len(text) {
		if c := text[i]; (c|0x20 < 'a' || c|0x20 > 'z') && (c < '0' || c > '9') && c != '_' && c != '-' {
			return false
		}
	}
	return len(text) > 11
}

func trim(cell string) string {
	return strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

// unwrap returns a cell's text. ="TEXT" is exactly that, and an apostrophe is taken for a mark only
// in a row whose username has one.
func unwrap(cell string, marked bool) (text string, exact bool) {
	cell = trim(cell)
	if len(cell) >= 3 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return strings.ReplaceAll(cell[2:len(cell)-1], `""`, `"`), true
	}
	if marked && !(len(cell) > 1 && strings.HasSuffix(cell, "'")) { //nolint:staticcheck // reads as "not in quotes"
		cell = strings.TrimPrefix(cell, "'")
	}
	return cell, false
}

func doubt(column int, text string) error {
	if harmless(text) {
		return nil
	}
	for _, d := range doubts {
		if d.pattern.MatchString(text) {
			return fmt.Errorf("%s %s%s", names[column], d.problem, orExact)
		}
	}
	return nil
}

// wholeNumber is a username formatted as a number with all its digits. None starts with a zero, so nothing is lost.
var wholeNumber = regexp.MustCompile(`^(?:(\d\d)[,. ]?(\d{3})[,. ]?(\d{3})[,. ]?(\d{3})(?:[.,]0+)?|(1)[.,](\d{10})[Ee]\+?10)$`)

func readUsername(text string) (string, error) {
	if name, ok := phone.Parse(text); ok {
		return name, nil
	}
	if name, ok := phone.Parse(wholeNumber.ReplaceAllString(text, "$1$2$3$4$5$6")); ok {
		return name, nil
	}
	if rounded.MatchString(text) && strings.Contains(text, "+") {
		return "", fmt.Errorf("username %s %s", text, notation)
	}
	return "", users.ErrBadUsername
}

var attitudes = map[string]string{
	"read": "read", "write": "write", "readonly": "read", "readwrite": "write", "只读": "read", "读": "read", "读写": "write", "写": "write",
}

// attitudeOf returns read, write, or nothing.
func attitudeOf(cell string) string {
	if len(cell) > 32 {
		return ""
	}
	if known := attitudes[cell]; known != "" {
		return known
	}
	return attitudes[strings.ReplaceAll(fold(cell), "/", "")]
}

// clean turns a row's cells into a user's fields, in place.
func clean(cells *[columns]string) (err error) {
	marked := strings.HasPrefix(trim(cells[username]), "'")
	name, _ := unwrap(cells[username], marked)
	if cells[username], err = readUsername(name); err != nil {
		return err
	}
	for _, column := range [...]int{secretKey, accountID} {
		// "ams users list" marks an id that a spreadsheet would take for a formula.
		listed := column == accountID && len(cells[column]) > 1 && strings.ContainsAny(cells[column][1:2], "=+-@")
		text, exact := unwrap(cells[column], marked || listed)
		if cells[column] = text; !exact && text != "" {
			if err := doubt(column, text); err != nil {
				return err
			}
		}
	}
	if cells[secretKey] == "" {
		return errors.New("secret_key is empty")
	}
	if text, _ := unwrap(cells[maxAttitude], marked); text == "" {
		cells[maxAttitude] = ""
	} else if cells[maxAttitude] = attitudeOf(cells[maxAttitude]); cells[maxAttitude] == "" {
		return errors.New("max_attitude must be read or write")
	}
	return nil
}

// longNumber reports whether a secret is a number of more digits than the 15 that a spreadsheet
// keeps, and whether the rest are zeros, as they would be then.
func longNumber(secret string) (long, zeroed bool) {
	long = len(secret) > 16 && secret[0] != '0' && strings.Trim(secret, "0123456789") == ""
	return long, long && strings.Trim(secret[15:], "0") == ""
}
