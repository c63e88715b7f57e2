package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"unicode/utf8"
)

// ErrLongLine reports a line over the limit that NewLines was given.
var ErrLongLine = errors.New("the line is too long")

// Lines reads a text that is too large for Decode.
type Lines struct {
	Format  Format
	scanner *bufio.Scanner
	// Unended says that the line just read is the last, and has no line break.
	Unended bool
}

// NewLines reads as much of a file as it needs to detect the encoding, and then seeks back to the start.
func NewLines(file io.ReadSeeker, maxLineBytes int) (*Lines, error) {
	head, err := io.ReadAll(io.LimitReader(file, headBytes))
	if err != nil {
		return nil, err
	}
	l := &Lines{Format: detect(head, func() (valid bool) {
		valid, err = validUTF8(io.MultiReader(bytes.NewReader(head), file))
		return valid
	})}
	if _, seekErr := file.Seek(0, io.SeekStart); err != nil || seekErr != nil {
		return nil, errors.Join(err, seekErr)
	}
	var text io.Reader = file
	if l.Format.encoding != nil {
		text = l.Format.encoding.NewDecoder().Reader(file)
	}
	l.scanner = bufio.NewScanner(text)
	l.scanner.Buffer(make([]byte, 64<<10), maxLineBytes)
	l.scanner.Split(l.split)
	return l, nil
}

func validUTF8(r io.Reader) (bool, error) {
	buffer := bufio.NewReaderSize(r, 64<<10)
	for {
		data, err := buffer.Peek(buffer.Size())
		if err != nil {
			if errors.Is(err, io.EOF) {
				err = nil
			}
			return utf8.Valid(data), err
		}
		whole := len(data) - 1 // the last character may continue in the next buffer
		for whole > len(data)-utf8.UTFMax && !utf8.RuneStart(data[whole]) {
			whole--
		}
		if !utf8.Valid(data[:whole]) {
			return false, nil
		}
		_, _ = buffer.Discard(whole) // cannot fail, since these bytes are buffered
	}
}

func (l *Lines) split(data []byte, atEOF bool) (int, []byte, error) {
	switch i := bytes.IndexAny(data, "\r\n"); {
	case i < 0 && atEOF && len(data) > 0:
		l.Unended = true
		return len(data), data, nil
	case i < 0, data[i] == '\r' && i+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[i:], []byte("\r\n")):
		return i + 2, data[:i], nil
	default:
		return i + 1, data[:i], nil
	}
}

// Next returns the next line in UTF-8, without its line break, or io.EOF. The slice is valid until the next call.
func (l *Lines) Next() ([]byte, error) {
	if l.scanner.Scan() {
		return l.scanner.Bytes(), l.Format.check(l.scanner.Bytes())
	}
	switch err := l.scanner.Err(); {
	case err == nil:
		return nil, io.EOF
	case errors.Is(err, bufio.ErrTooLong):
		return nil, ErrLongLine
	default:
		return nil, err
	}
}
