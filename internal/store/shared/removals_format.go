package shared

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/wonlycloud/ams/revocation"
)

// A file of removals has a line with its version, and then one line for each record: a checksum and JSON. Each
// line can be read by itself, so damage to one does not lose the removals in the others.

const (
	removalsMagic   = "ams-removals "
	removalsVersion = 1
)

var errNewerRemovals = errors.New("it has a format that only a newer AMS reads; upgrade AMS")

// record is one line. A source or progress replaces the one before it.
type record struct {
	Source   *source   `json:"source,omitempty"`
	Progress *progress `json:"progress,omitempty"`
	// Entries are as EncodeEntries writes them.
	Entries []byte `json:"entries,omitempty"`
}

func removalsHeader() []byte { return fmt.Appendf(nil, "%s%d\n", removalsMagic, removalsVersion) }

func checksum(data []byte) []byte { return fmt.Appendf(nil, "%08x", crc32.ChecksumIEEE(data)) }

func (r record) line() []byte {
	data, _ := json.Marshal(r) // numbers, strings and bytes cannot fail to marshal
	return bytes.Join([][]byte{checksum(data), append(data, '\n')}, []byte(" "))
}

// fileContents is what was read from one file of removals.
type fileContents struct {
	// source and progress are nil if none could be read. A command's file has no progress.
	source   *source
	progress *progress
	chunks   [][]byte
	// damaged says that a line was skipped. An unfinished last line does not count, since nothing in it was
	// acknowledged.
	damaged bool
}

func readRemovals(in io.Reader) (f fileContents, err error) {
	lines := bufio.NewReaderSize(in, 1<<16)
	for first := true; ; first = false {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			return f, nil
		}
		if err != nil {
			return f, err
		}
		if first {
			var version int
			_, _ = fmt.Sscanf(string(line), removalsMagic+"%d", &version)
			if version > removalsVersion {
				return f, errNewerRemovals
			}
			f.damaged = version != removalsVersion
			continue
		}
		var r record
		sum, data, _ := bytes.Cut(line[:len(line)-1], []byte(" "))
		if !bytes.Equal(sum, checksum(data)) || json.Unmarshal(data, &r) != nil {
			f.damaged = true
			continue
		}
		f.take(r)
	}
}

func (f *fileContents) take(r record) {
	if r.Source != nil {
		f.source = r.Source
	}
	if r.Progress != nil {
		f.progress = r.Progress
	}
	if len(r.Entries) > 0 {
		f.chunks = append(f.chunks, r.Entries)
	}
}

func (f *fileContents) eachEntry(fn func(revocation.Entry)) {
	for _, chunk := range f.chunks {
		var item Item
		if item.Decode(string(chunk), "") != nil {
			f.damaged = true
		}
		for _, e := range item.Entries {
			fn(e)
		}
	}
}
