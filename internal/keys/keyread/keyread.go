// Package keyread is the one reader of key files: for the node, the commands and the verifier.
//
// It is separate from keyfile, and decodes text by itself, so that a service which imports the
// verifier gets no further module.
package keyread

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"unicode/utf16"

	"github.com/wonlycloud/ams/jwtutil"
)

// File returns the keys of a PEM or JWKS file, which it gets from read: smallfile.Read, or
// something that wraps it. Every error names the file, and none quotes it.
func File(path string, read func(path string) ([]byte, error)) (jwtutil.Ring, error) {
	data, err := read(path)
	if err != nil {
		return nil, err
	}
	keys, err := jwtutil.ParseKeys(plain(data))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return keys, nil
}

// plain undoes what editors and PowerShell's ">" do to a text: UTF-16, and other line ends.
// Keys are ASCII, so UTF-16 shows in its zero bytes, and GBK needs no decoding.
func plain(data []byte) []byte {
	var zeros [2]int
	for i, b := range data {
		if b == 0 {
			zeros[i%2]++
		}
	}
	if zeros[0]+zeros[1] > len(data)/8 {
		var order binary.ByteOrder = binary.LittleEndian
		if zeros[0] > zeros[1] {
			order = binary.BigEndian
		}
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		data = []byte(string(utf16.Decode(units)))
	}
	return bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}
