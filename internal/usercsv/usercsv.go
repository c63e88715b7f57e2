// Package usercsv reads a table of users as spreadsheets save it.
package usercsv

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/wonlycloud/ams/internal/phone"
	"github.com/wonlycloud/ams/internal/textfile"
	"github.com/wonlycloud/ams/internal/users"
)

const maxListed = 100

// Table is the users of a file that has no bad row, in order of username.
type Table struct {
	// Notes tell the operator what was assumed or passed over.
	Notes []string

	header header
	rows   []row
}

type row struct {
	cells [columns]string
	line  int
}

// Len counts the users.
func (t *Table) Len() int { return len(t.rows) }

// Inputs returns the users from index from up to to. A column that the file lacks keeps an
// existing user's value, and an empty cell sets the default.
func (t *Table) Inputs(from, to int) []users.Input {
	inputs := make([]users.Input, to-from)
	for i := range inputs {
		inputs[i] = t.input(&t.rows[from+i])
	}
	return inputs
}

func (t *Table) input(r *row) users.Input {
	in := users.Input{Username: r.cells[username], Secret: &r.cells[secretKey]}
	if t.header.position[maxAttitude] >= 0 {
		in.MaxAttitude = &r.cells[maxAttitude]
	}
	if t.header.position[accountID] >= 0 {
		in.YS7AccountID = &r.cells[accountID]
	}
	return in
}

func newReader(text string, separator rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	// With tabs, trimming would swallow empty cells.
	r.Comma, r.FieldsPerRecord, r.ReuseRecord, r.TrimLeadingSpace = separator, -1, true, separator != '\t'
	return r
}

// badRows lists the first problems and counts them all. None quotes a cell that could be a secret.
type badRows struct {
	listed []string
	count  int
}

func (b *badRows) add(line int, problem error) {
	if b.count++; b.count <= maxListed {
		b.listed = append(b.listed, fmt.Sprintf("row %d: %v", line, problem))
	}
}

func (b *badRows) err() error {
	if b.count == 0 {
		return nil
	}
	if b.count > maxListed {
		b.listed = append(b.listed, fmt.Sprintf("and %d more", b.count-maxListed))
	}
	return fmt.Errorf("bad rows: %d\n%s", b.count, strings.Join(b.listed, "\n"))
}

// Parse reads a whole file. Its error lists the bad rows by their line.
func Parse(data []byte) (*Table, error) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New(`it is a spreadsheet's own file; save it as "CSV UTF-8"`)
	}
	text, format, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	t := &Table{}
	if t.header, text, err = findHeader(text); err != nil {
		return nil, err
	}
	if format.GBK {
		t.Notes = append(t.Notes, "the file is not UTF-8, and was read as GBK")
	}
	if len(t.header.ignored) > 0 {
		t.Notes = append(t.Notes, fmt.Sprintf("ignored columns: %q", t.header.ignored))
	}
	var bad badRows
	t.readRows(text, &bad)
	t.dropRepeats(&bad)
	if err := bad.err(); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Table) readRows(text string, bad *badRows) {
	t.rows = make([]row, 0, min(strings.Count(text, "\n")+1, len(text)/12))
	reader := newReader(text, t.header.separator)
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return
		}
		if broken, ok := errors.AsType[*csv.ParseError](err); ok {
			bad.add(t.header.line+broken.StartLine, errors.New(`a quote is out of place; quote the whole cell, and double each " in it`))
			continue
		}
		for len(cells) > 0 && strings.TrimSpace(cells[len(cells)-1]) == "" {
			cells = cells[:len(cells)-1]
		}
		if len(cells) == 0 {
			continue
		}
		line, _ := reader.FieldPos(0)
		t.rows = append(t.rows, row{line: t.header.line + line})
		if err := t.fill(&t.rows[len(t.rows)-1], cells); err != nil {
			bad.add(t.header.line+line, err)
			t.rows = t.rows[:len(t.rows)-1]
		}
	}
}

// rounded is a long number as a spreadsheet rewrites it. A secret such as 1e10 is not one.
var rounded = regexp.MustCompile(`^\d[.,]\d+[Ee]\+\d+$`)

func (t *Table) fill(r *row, cells []string) error {
	if len(cells) > t.header.width {
		return fmt.Errorf("it has %d cells and the header %d; quote a cell that holds %q", len(cells), t.header.width, t.header.separator)
	}
	for column, position := range t.header.position {
		if position >= 0 && position < len(cells) {
			r.cells[column] = strings.TrimSpace(cells[position])
		}
	}
	const advice = "was turned into scientific notation by a spreadsheet, which drops digits; format the column as text and enter it again"
	name := r.cells[username]
	if !phone.Valid(name) && (rounded.MatchString(name) || strings.Contains(name, "E+") && len(name) < 7) {
		return fmt.Errorf("username %s %s", name, advice)
	}
	for _, column := range [...]int{secretKey, accountID} {
		if cell := r.cells[column]; strings.Contains(cell, "+") && rounded.MatchString(cell) {
			return fmt.Errorf("%s %s", headings[column][0], advice)
		}
	}
	// A leading apostrophe and a trailing ".0" are what spreadsheets add to a number that is whole.
	r.cells[username] = strings.TrimSuffix(strings.TrimPrefix(name, "'"), ".0")
	if r.cells[secretKey] == "" && phone.Valid(r.cells[username]) {
		return errors.New("secret_key is empty")
	}
	return t.input(r).Validate()
}

func (t *Table) dropRepeats(bad *badRows) {
	slices.SortFunc(t.rows, func(a, b row) int {
		return cmp.Or(strings.Compare(a.cells[username], b.cells[username]), a.line-b.line)
	})
	kept := t.rows[:0]
	for _, r := range t.rows {
		if len(kept) == 0 || kept[len(kept)-1].cells[username] != r.cells[username] {
			kept = append(kept, r)
		} else if first := kept[len(kept)-1]; first.cells != r.cells {
			bad.add(r.line, fmt.Errorf("duplicate username, with other values than in row %d", first.line))
		}
	}
	if repeats := len(t.rows) - len(kept); repeats > 0 {
		t.Notes = append(t.Notes, fmt.Sprintf("rows that repeat an earlier one: %d", repeats))
	}
	t.rows = kept
}
