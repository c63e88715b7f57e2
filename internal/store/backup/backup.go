// Package backup reads and writes the backup format, which is the same for every store.
//
// A backup is lines of JSON: a header, any number of chunks, and a last line with the
// SHA-256 of all the bytes before it.
package backup

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/logging/pseudonym"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/internal/util/textfile"
	"github.com/wonlycloud/ams/revocation"
)

// Magic starts every backup.
const Magic = `{"format":"ams-backup",`

const (
	version      = 1
	maxLineBytes = 64 << 20
)

// Header says where a backup comes from. In an old backup, only Created may be set.
type Header struct {
	Created time.Time `json:"created"`
	// Ahead says that the store's versions were ahead of its clock, which must have been wrong at some time.
	Ahead bool `json:"ahead,omitempty"`
	// Store names the lifetime of the store, and DataDir is its folder if it is the embedded one.
	Store   string `json:"store,omitempty"`
	DataDir string `json:"data_dir,omitempty"`
	// AuditKeys are needed to turn the pseudonyms in the store's audit logs back into usernames.
	AuditKeys pseudonym.Keys `json:"audit_keys,omitempty"`
}

type firstLine struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
	Header
}

// Chunk is some of the stored data.
type Chunk struct {
	Users       []users.Record     `json:"users,omitempty"`
	Lists       []acl.List         `json:"lists,omitempty"`
	Revocations []revocation.Entry `json:"revocations,omitempty"`
}

// Empty reports whether the chunk holds nothing.
func (c Chunk) Empty() bool { return len(c.Users)+len(c.Lists)+len(c.Revocations) == 0 }

func (c Chunk) validate() error {
	var problem error
	names := make(map[string]bool, len(c.Users))
	for _, u := range c.Users {
		if names[u.Username] {
			return errors.New("a user is there twice")
		}
		names[u.Username] = true
		problem = cmp.Or(problem, u.Validate())
	}
	for _, l := range c.Lists {
		problem = cmp.Or(problem, l.Validate())
	}
	for _, e := range c.Revocations {
		problem = cmp.Or(problem, store.ValidateEntry(e))
	}
	return problem
}

// Counts says how much data there is.
type Counts struct{ Users, Lists, Revocations int }

// Add counts a chunk.
func (n *Counts) Add(c Chunk) {
	n.Users += len(c.Users)
	n.Lists += len(c.Lists)
	n.Revocations += len(c.Revocations)
}

func (n Counts) String() string {
	return fmt.Sprintf("users: %d, lists: %d, revocations: %d", n.Users, n.Lists, n.Revocations)
}

func trailer(sum hash.Hash) []byte { return fmt.Appendf(nil, `{"sha256":"%x"}`, sum.Sum(nil)) }

// Write writes a backup of the chunks that dump hands to add.
func Write(w io.Writer, h Header, dump func(add func(Chunk) error) error) error {
	sum := sha256.New()
	lines := json.NewEncoder(io.MultiWriter(w, sum))
	h.Created = h.Created.UTC()
	if err := lines.Encode(firstLine{"ams-backup", version, h}); err != nil {
		return err
	}
	err := dump(func(c Chunk) error {
		if c.Empty() {
			return nil
		}
		return lines.Encode(c)
	})
	if err == nil {
		_, err = w.Write(append(trailer(sum), '\n'))
	}
	return err
}

var errNoBackup = errors.New("it is not an AMS backup, or its first line is damaged")

// Read calls fn for each chunk, and returns the header. Damage can show as
// late as the last line, so read a backup once to its end before acting on any of it.
func Read(r io.Reader, fn func(Chunk) error) (none Header, err error) {
	if r, err = unpack(r); err != nil {
		return none, err
	}
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, maxLineBytes)
	lines.Split(wholeLines)
	var h firstLine
	hasMagic := lines.Scan() && bytes.HasPrefix(lines.Bytes(), []byte(Magic))
	if !hasMagic || json.Unmarshal(lines.Bytes(), &h) != nil || h.Version < 1 {
		return none, cmp.Or(readError(lines, 1), textfile.Packed(lines.Bytes()), errNoBackup)
	}
	if h.Version > version {
		return none, fmt.Errorf("it has format version %d, and this AMS reads version %d; upgrade AMS",
			h.Version, version)
	}
	if err := h.AuditKeys.Validate(); err != nil {
		return none, fmt.Errorf("it is damaged at line 1: %w", err)
	}
	sum := sha256.New()
	for number := 2; ; number++ {
		sum.Write(lines.Bytes())
		if !lines.Scan() {
			cutOff := errors.New("it is cut off: its last line, the checksum, is missing")
			return none, cmp.Or(readError(lines, number), cutOff)
		}
		if bytes.HasPrefix(lines.Bytes(), []byte(`{"sha256":`)) {
			if !bytes.Equal(lines.Bytes(), append(trailer(sum), '\n')) || lines.Scan() {
				return none, errors.New("it is damaged: its checksum is wrong")
			}
			return h.Header, readError(lines, number)
		}
		var c Chunk
		if json.Unmarshal(lines.Bytes(), &c) != nil {
			return none, fmt.Errorf("it is cut off or damaged at line %d", number)
		}
		if err := c.validate(); err != nil {
			return none, fmt.Errorf("it is damaged at line %d: %w", number, err)
		}
		if err := fn(c); err != nil {
			return none, err
		}
	}
}

func readError(lines *bufio.Scanner, number int) error {
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than %d MiB, so it is damaged or not an AMS backup",
			number, maxLineBytes>>20)
	}
	if errors.Is(lines.Err(), io.ErrUnexpectedEOF) {
		return errors.New("it is compressed with gzip, and cut off")
	}
	return lines.Err()
}

// wholeLines splits like bufio.ScanLines, but keeps the line feed, which the checksum covers. It drops the CR of
// a CRLF, since AMS never writes one.
func wholeLines(data []byte, atEOF bool) (int, []byte, error) {
	if i := bytes.IndexByte(data, '\n'); i >= 0 {
		if line, crlf := bytes.CutSuffix(data[:i], []byte("\r")); crlf {
			return i + 1, slices.Concat(line, []byte("\n")), nil
		}
		return i + 1, data[:i+1], nil
	}
	if atEOF && len(data) > 0 {
		return len(data), data, nil
	}
	return 0, nil, nil
}
