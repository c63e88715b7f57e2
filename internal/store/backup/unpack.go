package backup

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// unpack decompresses gzip, and converts the encodings in which Windows saves text to UTF-8. The backup's
// checksum shows whether the result is what was written.
func unpack(file io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(file)
	var text io.Reader = buffered
	if start, _ := buffered.Peek(2); string(start) == "\x1f\x8b" { // the next read reports a failure
		var err error
		if text, err = gzip.NewReader(buffered); err != nil {
			return nil, fmt.Errorf("it is compressed with gzip, and cut off or damaged: %w", err)
		}
	}
	return fullReader{transform.NewReader(text, unicode.BOMOverride(transform.Nop))}, nil
}

// fullReader fills the whole buffer on each Read. A Scanner searches a long line from its start after each Read,
// so short reads would make it slow.
type fullReader struct{ io.Reader }

func (f fullReader) Read(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = f.Reader.Read(p[n:])
		n += more
	}
	return n, err
}
