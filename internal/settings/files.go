package settings

import (
	"crypto/sha256"
	"io/fs"
	"os"
	"sync"

	"github.com/wonlycloud/ams/internal/util/smallfile"
)

const maxFileBytes = smallfile.MaxBytes

// Files records a digest of each file as it was read, so that a change shows however the
// file was replaced. A file that could not be read has the zero digest.
type Files map[string][sha256.Size]byte

// pipes caches each named pipe's contents. A pipe can be read only once, so a reload would block on it.
var pipes sync.Map

// Read returns a file's contents and records them.
func (f Files) Read(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && info.Mode()&fs.ModeNamedPipe != 0 {
		read, _ := pipes.LoadOrStore(path, sync.OnceValues(func() ([]byte, error) { return smallfile.Read(path) }))
		return read.(func() ([]byte, error))()
	}
	data, err := smallfile.Read(path)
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
