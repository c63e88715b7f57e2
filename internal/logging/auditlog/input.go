package auditlog

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
)

const (
	// maxPiece is the most of one line that is held in memory.
	maxPiece = 1 << 20
	// maxRecord is several times the longest audit line.
	maxRecord = 16 << 10
	gzipMagic = "\x1f\x8b"
)

// otherFormats would otherwise pass for logs without a match.
var otherFormats = []struct{ magic, name, reader string }{
	{"\x28\xb5\x2f\xfd", "compressed with zstd", "zstdcat"},
	{"\xfd7zXZ\x00", "compressed with xz", "xzcat"},
	{"BZh9", "compressed with bzip2", "bzcat"},
	{"PK\x03\x04", "a zip archive", "unzip -p"},
	{"LPKSHHRH", "a journal file", "journalctl --file"},
	{"\xff\xfe", "UTF-16 text", "iconv -f UTF-16"},
}

// text reads any number of gzip streams, and then plain text to the end.
type text struct {
	source *bufio.Reader
	part   io.Reader
}

func (t *text) Read(p []byte) (int, error) {
	for {
		if t.part == nil {
			if err := t.open(); err != nil {
				return 0, err
			}
		}
		n, err := t.part.Read(p)
		if _, zipped := t.part.(*gzip.Reader); !zipped || !errors.Is(err, io.EOF) {
			return n, err
		}
		if t.part = nil; n > 0 {
			return n, nil
		}
	}
}

func (t *text) open() error {
	start, err := t.source.Peek(8)
	if err != nil && (len(start) == 0 || !errors.Is(err, io.EOF)) {
		return err
	}
	for _, format := range otherFormats {
		if bytes.HasPrefix(start, []byte(format.magic)) {
			return fmt.Errorf("it is %s; pipe it in through %q", format.name, format.reader)
		}
	}
	if !bytes.HasPrefix(start, []byte(gzipMagic)) && string(start) != gzipMagic[:1] {
		t.part = t.source
		return nil
	}
	stream, err := gzip.NewReader(t.source)
	if err != nil {
		return err
	}
	stream.Multistream(false)
	t.part = stream
	return nil
}

// pieces splits lines, and cuts one that is too long where that parts no audit line. Such lines are
// real: a log that was truncated under its writer starts with as many zero bytes as it was long.
func pieces(data []byte, atEOF bool) (int, []byte, error) {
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
