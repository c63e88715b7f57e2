package node

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/node/admin"
	"github.com/wonlycloud/ams/internal/store/boltstore"
	"github.com/wonlycloud/ams/internal/util/atomicfile"
)

// controlDir is where admin.Listen puts its socket, in the data folder.
const controlDir = "control"

// CheckFolders reports what a start by this user would have to write, and could not. It tries
// rather than read modes, which say nothing of a read-only or full disk, and leaves nothing behind.
func (s *Settings) CheckFolders(ctx context.Context) error {
	if s.DataDir == "" || s.SharedStore() {
		return nil // the settings could not be read, or nothing is written
	}
	var keyErr, dataErr error
	if s.needsKey {
		if err := canMake(s.Resolve(keyfile.FirstKey)); err != nil {
			keyErr = fmt.Errorf(`keys: cannot make the first key: %w; `+
				`let this user write there, or list a key from "ams keys generate"`, err)
		}
	}
	if err := checkDataDir(ctx, s.DataDir); err != nil {
		dataErr = fmt.Errorf("data_dir: %w; the service's user must be able to write there", err)
	}
	return errors.Join(keyErr, dataErr)
}

func checkDataDir(ctx context.Context, dir string) error {
	store := filepath.Join(dir, boltstore.FileName)
	file, err := os.OpenFile(store, os.O_RDWR, 0)
	if err == nil {
		err = file.Close()
	} else if errors.Is(err, fs.ErrNotExist) {
		err = canMake(store)
	}
	if err != nil {
		return err
	}
	control := filepath.Join(dir, controlDir)
	switch info, statErr := os.Stat(control); {
	case statErr != nil:
		err = canMake(control)
	case !info.IsDir():
		err = fmt.Errorf("%s is not a folder", control)
	default:
		err = os.Chmod(control, info.Mode()) // a start sets the mode, which only the owner may
	}
	if err != nil {
		return err
	}
	// Where there is no /proc, a socket with a long path is reached through the temporary folder.
	client, err := admin.Dial(ctx, dir)
	if err == nil {
		return client.Close()
	}
	if _, noTemp := errors.AsType[*fs.PathError](err); noTemp {
		return fmt.Errorf("its path is so long that the socket for commands needs TMPDIR: %w", err)
	}
	return nil
}

// canMake tries whether a path that leads to nothing could be made, with the folders above it.
func canMake(path string) error {
	for dir := path; ; dir = filepath.Dir(dir) {
		_, err := os.Stat(dir)
		if errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir) {
			if _, err := os.Lstat(dir); err == nil {
				return fmt.Errorf("%s is a link to nothing", dir)
			}
			continue
		}
		if err != nil {
			return err
		}
		probe := filepath.Join(dir, ".ams-check-"+rand.Text())
		defer os.Remove(probe)
		if err := atomicfile.Create(probe, atomicfile.Bytes([]byte{0})); err != nil {
			if cause := errors.Unwrap(err); cause != nil {
				err = cause // without the probe's name
			}
			return fmt.Errorf("cannot write in %s: %w", dir, err)
		}
		return nil
	}
}
