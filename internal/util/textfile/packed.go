package textfile

import (
	"bytes"
	"fmt"
)

// packings are the compressed and binary formats that a text may come in. A magic number that could also occur
// in plain text counts only at the start of the data.
var packings = []struct {
	magic        string
	anywhere     bool
	name, reader string
}{
	{"\x1f\x8b\x08", true, "compressed with gzip", "zcat"},
	{"\x28\xb5\x2f\xfd", true, "compressed with zstd", "zstdcat"},
	{"\xfd7zXZ\x00", true, "compressed with xz", "xzcat"},
	{"PK\x03\x04", true, "a zip archive", "unzip"},
	{"BZh9", false, "compressed with bzip2", "bzcat"},
	{"LPKSHHRH", false, "a journal file", "journalctl --file"},
}

// Packed returns an error that names the program to unpack data with, or nil if data is in none of those formats.
func Packed(data []byte) error {
	for _, p := range packings {
		if at := bytes.Index(data, []byte(p.magic)); at == 0 || (at > 0 && p.anywhere) {
			return fmt.Errorf("it is %s; unpack it first, with %q", p.name, p.reader)
		}
	}
	return nil
}
