// Package atomicfile writes files that are either whole or not there, even after a crash.
//
// It uses no library because the verifier imports it, and because renameio, natefinch/atomic and moby's
// atomicwriter can neither refuse to replace a file, nor keep its owner, nor sync its folder.
package atomicfile

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"
)

// Create makes a file of mode 0600 from what fill writes. It fails with fs.ErrExist
// rather than replace one.
func Create(path string, fill func(*os.File) error) error {
	return write(path, forFoldersOwner(fill), func(temp, path string) error {
		err := link(temp, path)
		if err == nil || errors.Is(err, fs.ErrExist) {
			return err
		}
		return renameUnlessThere(temp, path)
	})
}

// link is replaced in tests.
var link = os.Link

// renameUnlessThere is for volumes without hard links. A folder beside the file serves as a lock between
// processes. A lock that a crash left behind is removed after 10 seconds.
func renameUnlessThere(temp, path string) error {
	lock := filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".lock")
	for err := os.Mkdir(lock, 0o700); err != nil; err = os.Mkdir(lock, 0o700) {
		if !errors.Is(err, fs.ErrExist) {
			return err
		}
		if info, err := os.Stat(lock); err == nil && time.Since(info.ModTime()).Abs() > 10*time.Second {
			if err := os.Remove(lock); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		time.Sleep(5 * time.Millisecond)
	}
	defer os.Remove(lock)
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return &fs.PathError{Op: "create", Path: path, Err: cmp.Or(err, fs.ErrExist)}
	}
	return os.Rename(temp, path)
}

// Replace makes or replaces a file. A new file has mode 0600, and an existing one keeps its mode and owner. If
// path is a symbolic link, its target is replaced.
func Replace(path string, fill func(*os.File) error) error {
	path, old, err := resolve(path)
	if err != nil {
		return err
	}
	if old == nil {
		return write(path, forFoldersOwner(fill), os.Rename)
	}
	return write(path, func(f *os.File) error {
		copyOwner(f.Name(), old)
		if err := f.Chmod(old.Mode().Perm()); err != nil {
			return err
		}
		return fill(f)
	}, func(temp, path string) error {
		if err := os.Rename(temp, path); !errors.Is(err, syscall.EBUSY) && !errors.Is(err, syscall.EXDEV) {
			return err
		}
		return overwrite(temp, path)
	})
}

// overwrite is for a file that is a mount point, as in a container, which a rename cannot replace. It is not
// atomic, but never leaves the file empty.
func overwrite(temp, path string) error {
	data, err := os.ReadFile(temp)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = errors.Join(f.Truncate(int64(len(data))), f.Sync())
	}
	return errors.Join(err, f.Close())
}

// ReplacePrivate is Replace with a file that only this process's user can read, whoever owns the
// folder or the file that was there.
func ReplacePrivate(path string, fill func(*os.File) error) error {
	path, _, err := resolve(path)
	if err != nil {
		return err
	}
	return write(path, fill, os.Rename)
}

// resolve follows symbolic links, and returns the file that is to be replaced, if there is one.
func resolve(path string) (string, fs.FileInfo, error) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return path, nil, nil
	}
	if err == nil && !old.Mode().IsRegular() {
		err = &fs.PathError{Op: "replace", Path: path, Err: errors.New("not a regular file")}
	}
	return path, old, err
}

// forFoldersOwner wraps fill so that the file gets its folder's owner: a key that root makes in the service's
// folder must be readable by the service.
func forFoldersOwner(fill func(*os.File) error) func(*os.File) error {
	return func(f *os.File) error {
		if folder, err := os.Stat(filepath.Dir(f.Name())); err == nil {
			copyOwner(f.Name(), folder)
		}
		return fill(f)
	}
}

// Bytes returns a fill function that writes data.
func Bytes(data []byte) func(*os.File) error {
	return func(f *os.File) error {
		_, err := f.Write(data)
		return err
	}
}

func write(path string, fill func(*os.File) error, place func(temp, path string) error) error {
	dir := filepath.Dir(path)
	f, err := os.CreateTemp(dir, "."+filepath.Base(path)+".*")
	if err != nil {
		return &fs.PathError{Op: "create", Path: path, Err: errors.Unwrap(err)} // not the temporary name
	}
	defer os.Remove(f.Name())
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	if err := place(f.Name(), path); err != nil {
		return err
	}
	return syncDir(dir)
}

// MkdirAll durably makes a folder that only its owner can enter. It gets the owner of the
// folder above it, as the files here do.
func MkdirAll(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := MkdirAll(parent); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if info, err := os.Stat(parent); err == nil {
		copyOwner(dir, info)
	}
	return syncDir(parent)
}

// syncDir makes the names in a folder durable, where the system can.
func syncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
