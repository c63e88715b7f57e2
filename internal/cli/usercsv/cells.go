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
	notation = "was turned into scientific notation by a spreadsheet, which drops digits; " + asText
)

// rounded is a long number as a spreadsheet rewrites it. A secret such as 1e10 is not one.
var rounded = whole(`-?\d(([.,]\d+)?[Ee][+-]|[.,]\d+[Ee])\d+`)

// whole returns a pattern that only a whole cell matches, since part of a random secret can look like anything.
func whole(pattern string) *regexp.Regexp { return regexp.MustCompile(`^(?:` + pattern + `)$`) }

// damaged matches the texts that are far more likely a damaged secret or id than a real one.
var damaged = []struct {
	pattern *regexp.Regexp
	problem string
}{
	{whole(`#+|#[¡¿]?[\p{Lu}/0_ ]+[!?]|#(N/A|N/D|NV|GETTING_DATA)|(Err|错误):\d+`),
		"is a spreadsheet's error mark; mend its formula or widen the column"},
	{whole(`(?i:[(<\[]?(null|nil|none|nan|nat|n/?a|undefined|empty|blank|true|false|object object)[)>\]]?|\\N|[-—–/?？.0]|--+|\?\?+|[无空]|暂无|未知)`),
		"is a mark for a missing value; write the value"},
	{whole(`\w{0,4}[*•]{3,}\w{0,4}|\w*[*•]{6,}\w*`), "is masked; export the value itself"},
	{rounded, notation},
	{whole(`\d+[.,]0+|\d{1,3}(,\d{3})+(\.\d+)?|[\d.]+%|[¥￥$€][\d,]+\.\d\d`),
		"was formatted as a number by a spreadsheet, which drops leading zeros; " + asText},
	{whole(`(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?/\d\d?/\d{2,4}|\d\d?-[A-Z][a-z]{2}(-\d+)?|(\d+年)?\d+月(\d+日)?)( \d+:[\d:]+)?`),
		"was turned into a date by a spreadsheet; " + asText},
	{whole(`=\$?[A-Z]{1,3}\$?\d+|=[A-Z.]{2,}\(.*\)`), "is a formula; paste its value instead"},
	{whole(`'[\d.]+([Ee]\+?\d+)?`),
		"starts with an apostrophe, which may be a spreadsheet's mark for text; take it away"},
	{whole(`“.*”|‘.*’|'[\w-]*'|"[\w-]*"`), "is in quotes that would become part of it; take them away"},
	{whole(`[\w-]+([，；、｜][\pL\d_-]*)+|[\w-]+[,;|\s]+(?i:read|write)([,;|][\w-]*)?`),
		"seems to run on into the next cell; separate the cells as the header does"},
	{whole(`[\x{FF01}-\x{FF5E}]+`), "is in full-width characters; type it with the input method off"},
	{whole(`[ -~]+(\p{Cf}+[ -~]+)+`), "has an invisible character inside; type it again"},
}

// harmless is a fast path for most cells: no damaged text is this long and has only these characters.
func harmless(text string) bool {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-"
	return len(text) > 11 && strings.Trim(text, plain) == ""
}

func trim(cell string) string {
	return strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

// unwrap returns a cell's text. The form ="TEXT" gives exactly TEXT. A leading apostrophe is removed only
// if marked is set, as in a row whose username also starts with one.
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

// readText returns the text of a secret or an id, or an error if it looks damaged.
func readText(cell string, marked bool) (string, error) {
	text, exact := unwrap(cell, marked)
	if exact || text == "" || harmless(text) {
		return text, nil
	}
	for _, d := range damaged {
		if d.pattern.MatchString(text) {
			return "", fmt.Errorf(`%s; if it really is that text, write ="TEXT"`, d.problem)
		}
	}
	return text, nil
}

var (
	no = whole(`(?i:n|no|false|0|否|无)`)
	// likeAnID leaves out the words and counts with which a column says whether a user has a sub-account.
	likeAnID = whole(`[ -~]{4,}`)
)

func readAccount(cell string, marked, alias bool) (string, error) {
	if alias && no.MatchString(trim(cell)) {
		return "", nil
	}
	// "ams users list" marks an id that a spreadsheet would take for a formula.
	listed := len(cell) > 1 && strings.ContainsAny(cell[1:2], "=+-@")
	id, err := readText(cell, marked || listed)
	if alias && id != "" && !likeAnID.MatchString(id) {
		return "", errors.New("does not look like an id; if the column does hold ids, name it ys7_account_id, and otherwise take it out")
	}
	return id, err
}

// wholeNumber is a username formatted as a number with all its digits.
// No username starts with a zero, so no digit is lost.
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
	"read": "read", "write": "write", "readonly": "read", "readwrite": "write",
	"只读": "read", "读": "read", "读写": "write", "写": "write",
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
func (t *Table) clean(cells *[columns]string) (err error) {
	marked := strings.HasPrefix(trim(cells[username]), "'")
	name, _ := unwrap(cells[username], marked)
	if cells[username], err = readUsername(name); err != nil {
		return err
	}
	if !t.literal {
		if cells[secretKey], err = readText(cells[secretKey], marked); err != nil {
			return fmt.Errorf("secret_key %w or use --literal", err)
		}
	}
	if trim(cells[secretKey]) == "" {
		return errors.New("secret_key is empty")
	}
	if cells[accountID], err = readAccount(cells[accountID], marked, t.header.alias[accountID]); err != nil {
		return fmt.Errorf("ys7_account_id %w", err)
	}
	if text, _ := unwrap(cells[maxAttitude], marked); text == "" {
		cells[maxAttitude] = ""
	} else if cells[maxAttitude] = attitudeOf(cells[maxAttitude]); cells[maxAttitude] == "" {
		return errors.New("max_attitude must be read or write")
	}
	return nil
}

// longNumber reports whether a secret is a number of more digits than the 15 that a spreadsheet
// keeps, and whether the further digits are all zeros, as a spreadsheet would leave them.
func longNumber(secret string) (long, zeroed bool) {
	long = len(secret) > 16 && secret[0] != '0' && strings.Trim(secret, "0123456789") == ""
	return long, long && strings.Trim(secret[15:], "0") == ""
}
