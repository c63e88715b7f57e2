package backup

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// unpack undoes gzip, and the encodings in which Windows saves text. The checksum shows whether that gave the
// backup as it was written.
func unpack(file io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(file)
	var text io.Reader = buffered
	if start, _ := buffered.Peek(2); string(start) == "\x1f\x8b" { // the next read reports a failure
		var err error
		if text, err = gzip.NewReader(buffered); err != nil {
			return nil, fmt.Errorf("it is compressed with gzip, and cut off or damaged: %w", err)
		}
	}
	return filling{transform.NewReader(text, unicode.BOMOverride(transform.Nop))}, nil
}

// filling reads as much as it is asked for. A Scanner searches all of a long line again after each read.
type filling struct{ io.Reader }

func (f filling) Read(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = f.Reader.Read(p[n:])
		n += more
	}
	return n, err
}
