package usercsv

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
	"golang.org/x/text/width"
)

// The columns.
const (
	username = iota
	secretKey
	maxAttitude
	accountID
	columns
)

// headings are the columns' names, each followed by its other spellings as fold gives them.
var headings = [columns][]string{
	username:    {"username", "用户名"},
	secretKey:   {"secret_key", "secretkey", "用户密钥"},
	maxAttitude: {"max_attitude", "maxattitude", "最高授权属性"},
	accountID:   {"ys7_account_id", "ys7accountid", "萤石子账号"},
}

// maxTitleRows is how far down the header is looked for.
const maxTitleRows = 50

type header struct {
	separator rune
	line      int
	// position is each column's place in a row, or -1.
	position [columns]int
	width    int
	ignored  []string
}

func fold(heading string) string {
	return strings.ToLower(strings.Map(func(r rune) rune {
		if r == '_' || r == '-' || unicode.IsSpace(r) {
			return -1
		}
		return r
	}, width.Fold.String(heading)))
}

func columnOf(heading string) int {
	folded := fold(heading)
	return slices.IndexFunc(headings[:], func(names []string) bool { return slices.Contains(names, folded) })
}

// findHeader returns the first line that names both needed columns, and the text after it.
func findHeader(text string) (header, string, error) {
	number := 0
	for line := range strings.Lines(text) {
		if number++; number > maxTitleRows {
			break
		}
		text = text[len(line):]
		for _, separator := range ",;\t|" {
			cells, _ := newReader(line, separator).Read()
			has := func(column int) bool {
				return slices.ContainsFunc(cells, func(cell string) bool { return columnOf(cell) == column })
			}
			if has(username) && has(secretKey) {
				h, err := parseHeader(cells)
				h.separator, h.line = separator, number
				if err != nil {
					err = fmt.Errorf("row %d: %w", number, err)
				}
				return h, text, err
			}
		}
	}
	return header{}, "", errors.New("no header row names the columns username and secret_key (or 用户名 and 用户密钥)")
}

func parseHeader(cells []string) (h header, err error) {
	h.position = [columns]int{-1, -1, -1, -1}
	for i, cell := range cells {
		folded, column := fold(cell), columnOf(cell)
		if folded == "" {
			continue
		}
		h.width = i + 1
		if column >= 0 && h.position[column] >= 0 {
			return h, fmt.Errorf("the column %s is there twice", headings[column][0])
		}
		if column >= 0 {
			h.position[column] = i
			continue
		}
		// Ignoring a misspelt limit would give users more than was meant.
		for _, names := range headings[maxAttitude:] {
			if levenshtein.ComputeDistance(folded, names[1]) <= 4 {
				return h, fmt.Errorf("unknown column %q; did you mean %s?", cell, names[0])
			}
		}
		h.ignored = append(h.ignored, cell)
	}
	return h, nil
}
