package auditlog

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/wonlycloud/ams/internal/util/textfile"
)

const (
	// maxPiece is the most of one line that is held in memory.
	maxPiece = 1 << 20
	// maxRecord is several times the longest audit line.
	maxRecord = 16 << 10
	gzipMagic = "\x1f\x8b\x08"
)

// text reads plain text and gzip streams in any order, as cat joins them.
type text struct {
	source *bufio.Reader
	// stream is nil in plain text.
	stream *gzip.Reader
	// problem is the error of the first gzip stream that was cut off or damaged. Reading goes on after it.
	problem error
}

func (t *text) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil {
		if t.stream == nil {
			n, err = t.readPlain(p)
			continue
		}
		var end error
		if n, end = t.stream.Read(p); end != nil {
			t.endStream(end)
		}
	}
	return n, err
}

// readPlain reads up to the next gzip stream, or else opens it. It waits for no more input than it must.
func (t *text) readPlain(p []byte) (int, error) {
	first, err := t.source.Peek(1)
	if err != nil {
		return 0, err
	}
	if first[0] == gzipMagic[0] {
		if start, _ := t.source.Peek(len(gzipMagic)); strings.HasPrefix(gzipMagic, string(start)) {
			if t.stream, err = gzip.NewReader(t.source); err != nil {
				t.endStream(err)
			} else {
				t.stream.Multistream(false)
			}
			return 0, nil
		}
	}
	plain, _ := t.source.Peek(min(len(p), t.source.Buffered())) // they are buffered
	if next := bytes.IndexByte(plain[1:], gzipMagic[0]); next >= 0 {
		plain = plain[:next+1]
	}
	return t.source.Read(p[:len(plain)])
}

func (t *text) endStream(err error) {
	t.stream = nil
	switch {
	case t.problem != nil, errors.Is(err, io.EOF):
	case errors.Is(err, io.ErrUnexpectedEOF):
		t.problem = errors.New("it is cut off, and was searched up to the cut")
	default:
		t.problem = fmt.Errorf("a gzipped part is cut off or damaged, so lines are missing: %w", err)
	}
}

// otherFormat returns an error that names the format, if a line is UTF-16 or packed and so cannot be searched.
func otherFormat(line []byte) error {
	if bytes.Contains(line, []byte("m\x00s\x00g\x00")) {
		return errors.New(`it is UTF-16 text; pipe it in through "iconv -f UTF-16"`)
	}
	return textfile.Packed(line)
}

// splitLines is a bufio.SplitFunc. It cuts a line longer than maxPiece, but never inside an audit line. Such
// lines occur: a log that was truncated under its writer starts with as many zero bytes as it was long.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	if end := bytes.IndexByte(data, '\n'); end >= 0 {
		return end + 1, data[:end], nil
	}
	switch {
	case atEOF && len(data) > 0:
		return len(data), data, nil
	case len(data) < maxPiece:
		return 0, nil, nil
	}
	cut, tail := len(data)-len(recordStart), len(data)-maxRecord
	if last := bytes.LastIndex(data[tail:], recordStart); last >= 0 {
		cut = tail + last
	} else if end := bytes.LastIndexByte(data[cut:], '}'); end >= 0 {
		cut += end + 1
	}
	return cut, data[:cut], nil
}
