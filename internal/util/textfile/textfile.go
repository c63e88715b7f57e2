// Package textfile reads text as editors and spreadsheets save it, and writes it back alike.
package textfile

import (
	"bytes"
	"errors"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"
)

// Format is how a text was saved. The zero value is UTF-8 with line feeds.
type Format struct {
	encoding encoding.Encoding
	crlf     bool
	// GBK says that the encoding is a guess: the bytes were not UTF-8, and fit GBK.
	GBK bool
}

var errEncoding = errors.New("it is not text in UTF-8, UTF-16 or GBK; save it as UTF-8")

// Decode returns the text in UTF-8, with line feeds and no byte-order mark.
func Decode(data []byte) (string, Format, error) {
	format := detect(data, func() bool { return utf8.Valid(data) })
	if format.encoding != nil {
		decoded, err := format.encoding.NewDecoder().Bytes(data)
		if err != nil {
			return "", format, errEncoding
		}
		data = decoded
	}
	if err := format.check(data); err != nil {
		return "", format, err
	}
	format.crlf = bytes.Contains(data, []byte("\r\n"))
	return strings.ReplaceAll(strings.ReplaceAll(string(data), "\r\n", "\n"), "\r", "\n"), format, nil
}

// check refuses decoded text with a zero byte or a failed conversion, which show that the encoding is wrong.
func (f Format) check(text []byte) error {
	if bytes.IndexByte(text, 0) >= 0 || (f.encoding != nil && bytes.ContainsRune(text, utf8.RuneError)) {
		return errEncoding
	}
	return nil
}

// headBytes is how much of a text detect searches for zero bytes.
const headBytes = 4096

func detect(data []byte, isUTF8 func() bool) Format {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	// Without a byte-order mark, UTF-16 is recognized by the zero byte in each ASCII character.
	var zeros [2]int
	for i, b := range data[:min(len(data), headBytes)] {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case starts("\xef\xbb\xbf"):
		return Format{encoding: unicode.UTF8BOM}
	case starts("\xff\xfe"):
		return Format{encoding: unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)}
	case starts("\xfe\xff"):
		return Format{encoding: unicode.UTF16(unicode.BigEndian, unicode.UseBOM)}
	case zeros[1] > zeros[0]:
		return Format{encoding: unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)}
	case zeros[0] > zeros[1]:
		return Format{encoding: unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)}
	case isUTF8():
		return Format{}
	}
	return Format{encoding: simplifiedchinese.GB18030, GBK: true}
}

// Encode returns the bytes of a text in the format.
func (f Format) Encode(text string) ([]byte, error) {
	if f.crlf {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	}
	if f.encoding == nil {
		return []byte(text), nil
	}
	return f.encoding.NewEncoder().Bytes([]byte(text))
}

// Line returns the text of a file that holds one value, without the line break after it.
func Line(data []byte) (string, error) {
	text, _, err := Decode(data)
	if text = strings.TrimRight(text, "\n"); strings.Contains(text, "\n") {
		return "", errors.New("it has more than one line")
	}
	return text, err
}
