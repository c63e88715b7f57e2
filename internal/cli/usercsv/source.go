package usercsv

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/wonlycloud/ams/internal/util/textfile"
)

// The limits of a file. Its users are held in memory, so that a bad row changes nothing.
const (
	maxFileBytes = 1536 << 20
	maxRowBytes  = 1 << 20
	maxUsers     = 30_000_000
	// maxTitleRows is how far down the header is looked for.
	maxTitleRows = 50
)

var (
	errTooLarge = errors.New("it is larger than 1.5 GiB; split it into several files, each with the header")
	errLongRow  = errors.New("it is longer than 1 MiB; look for a quote that is not closed, or for missing line breaks")
	errNoHeader = errors.New("no header row names the columns username and secret_key (or 用户名 and 用户密钥), " +
		"with commas, semicolons or tabs between them")
)

// source hands a file's lines to a csv.Reader one at a time, and limits the size of one row.
type source struct {
	lines     *textfile.Lines
	number    int
	separator rune
	pending   []byte
	buffer    []byte
	rowBytes  int
}

// open refuses a file that is too large before it reads any of it, where it can.
func open(r io.Reader) (*source, error) {
	var size int64
	err := errors.ErrUnsupported
	file, seeks := r.(io.ReadSeeker)
	if seeks {
		if size, err = file.Seek(0, io.SeekEnd); err == nil {
			_, err = file.Seek(0, io.SeekStart)
		}
	}
	if err != nil || size == 0 { // a pipe or a device
		data, err := io.ReadAll(io.LimitReader(r, maxFileBytes+1))
		if err != nil {
			return nil, err
		}
		file, size = bytes.NewReader(data), int64(len(data))
	}
	start, err := io.ReadAll(io.LimitReader(file, 4))
	switch {
	case err != nil:
		return nil, err
	case size > maxFileBytes:
		return nil, errTooLarge
	case string(start) == "PK\x03\x04" || string(start) == "\xd0\xcf\x11\xe0":
		return nil, errors.New(`it is a spreadsheet's own file; save it as "CSV UTF-8"`)
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return nil, err
	}
	lines, err := textfile.NewLines(file, maxRowBytes)
	return &source{lines: lines}, err
}

func (s *source) next() ([]byte, error) {
	line, err := s.lines.Next()
	if errors.Is(err, io.EOF) {
		return nil, err
	}
	if s.number++; errors.Is(err, textfile.ErrLongLine) {
		err = errLongRow
	}
	if err != nil {
		return nil, fmt.Errorf("row %d: %w", s.number, err)
	}
	return line, nil
}

// findHeader reads up to the first line that names both required columns. If two such lines are adjacent,
// the first is a caption, as in a template that has its headings in two languages.
func (s *source) findHeader() (*header, error) {
	var found *header
	var problem error
	for found != nil || s.number < maxTitleRows {
		line, err := s.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		if h, err := asHeader(string(line), s.number); h != nil {
			found, problem, s.separator = h, err, h.separator
		} else if found != nil {
			s.queue(line)
			break
		}
	}
	if found == nil {
		return nil, errNoHeader
	}
	return found, problem
}

func (s *source) queue(line []byte) {
	if bytes.Contains(line, []byte(`="`)) {
		line = []byte(quoteFormulas(string(line), s.separator))
	}
	s.buffer = append(append(s.buffer[:0], line...), '\n')
	s.pending = s.buffer
}

func (s *source) Read(p []byte) (int, error) {
	if len(s.pending) == 0 {
		line, err := s.next()
		if err != nil {
			return 0, err
		}
		if len(line) > 0 {
			s.rowBytes += len(line)
		} else if s.rowBytes > 0 {
			s.rowBytes++ // between rows, the reader skips empty lines without keeping them
		}
		if s.rowBytes > maxRowBytes {
			return 0, fmt.Errorf("the row that reaches line %d: %w", s.number, errLongRow)
		}
		s.queue(line)
	}
	n := copy(p, s.pending)
	s.pending = s.pending[n:]
	return n, nil
}

var formula = regexp.MustCompile(`="([^"]+)"`)

// quoteFormulas quotes each cell of the form ="TEXT", which programs write unquoted although CSV forbids it.
func quoteFormulas(line string, separator rune) string {
	var quoted strings.Builder
	done := 0
	for _, at := range formula.FindAllStringSubmatchIndex(line, -1) {
		before, after := strings.TrimRight(line[:at[0]], " "), line[at[1]:]
		startsCell := before == "" || rune(before[len(before)-1]) == separator
		endsCell := after == "" || rune(after[0]) == separator
		if startsCell && endsCell {
			quoted.WriteString(line[done:at[0]] + `"=""` + line[at[2]:at[3]] + `"""`)
			done = at[1]
		}
	}
	return quoted.String() + line[done:]
}

func newReader(text io.Reader, separator rune) *csv.Reader {
	r := csv.NewReader(text)
	// With tabs, trimming would swallow empty cells.
	r.Comma, r.FieldsPerRecord, r.ReuseRecord, r.TrimLeadingSpace = separator, -1, true, separator != '\t'
	return r
}
