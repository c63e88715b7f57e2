package config

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
)

const maxFileBytes = 1 << 20

// Files records a digest of each file as it was read, so that a change shows however the
// file was replaced. A file that could not be read has the zero digest.
type Files map[string][sha256.Size]byte

// pipes holds what each named pipe gave. One can be read only once, and a reload would wait for it for ever.
var pipes sync.Map

// Read returns a file's contents and records them.
func (f Files) Read(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && info.Mode()&fs.ModeNamedPipe != 0 {
		read, _ := pipes.LoadOrStore(path, sync.OnceValues(func() ([]byte, error) { return readFile(path) }))
		return read.(func() ([]byte, error))()
	}
	data, err := readFile(path)
	if f[path] = ([sha256.Size]byte{}); err == nil {
		f[path] = sha256.Sum256(data)
	}
	return data, err
}

// Reread returns the digests that the same files have now.
func (f Files) Reread() Files {
	now := make(Files, len(f))
	for path := range f {
		_, _ = now.Read(path) // a failure shows in the digest
	}
	return now
}

type notFound string

func (n notFound) Error() string { return string(n) + " not found" }
func (notFound) Unwrap() error   { return fs.ErrNotExist }

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, notFound(path)
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	return data, err
}
