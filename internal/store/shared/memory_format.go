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

// A file of removals is a line with its version, and then lines of a checksum and a record in JSON. Each
// line stands alone, since a removal is worth having whatever else is damaged.

const (
	memoryMagic   = "ams-removals "
	memoryVersion = 1
)

var errNewerMemory = errors.New("it has a format that only a newer AMS reads; upgrade AMS")

// record is one line. A source or progress replaces the one before it.
type record struct {
	Source   *source   `json:"source,omitempty"`
	Progress *progress `json:"progress,omitempty"`
	// Entries are as EncodeEntries writes them.
	Entries []byte `json:"entries,omitempty"`
}

func memoryHeader() []byte { return fmt.Appendf(nil, "%s%d\n", memoryMagic, memoryVersion) }

func checksum(data []byte) []byte { return fmt.Appendf(nil, "%08x", crc32.ChecksumIEEE(data)) }

func (r record) line() []byte {
	data, _ := json.Marshal(r) // numbers, strings and bytes cannot fail to marshal
	return bytes.Join([][]byte{checksum(data), append(data, '\n')}, []byte(" "))
}

// memoryFile is what a file holds.
type memoryFile struct {
	// source is nil if none could be read, and progress also in a command's file.
	source   *source
	progress *progress
	chunks   [][]byte
	// damaged says that a line was skipped. An unfinished last line is no damage, since nothing in it was acknowledged.
	damaged bool
}

func readMemory(in io.Reader) (f memoryFile, err error) {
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
			if _, _ = fmt.Sscanf(string(line), memoryMagic+"%d", &version); version > memoryVersion {
				return f, errNewerMemory
			}
			f.damaged = version != memoryVersion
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

func (f *memoryFile) take(r record) {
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

func (f *memoryFile) eachEntry(fn func(revocation.Entry)) {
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
