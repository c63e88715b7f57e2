// Package smallfile reads a file that a person named, and that has no reason to be large.
package smallfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// MaxBytes keeps a wrong path, such as a device or a log, from filling the memory.
const MaxBytes = 1 << 20

type notFound struct {
	path  string
	cause error
}

func (n notFound) Error() string { return n.path + " not found" }
func (n notFound) Unwrap() error { return n.cause }

// Read returns a file's contents. Every error names the file.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, notFound{path, err}
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxBytes+1))
	if len(data) > MaxBytes {
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	return data, err
}
