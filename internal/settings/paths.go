package settings

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// storeFile is the embedded store's file in data_dir. A test keeps it equal to boltstore.FileName.
const storeFile = "ams.db"

// path returns a setting as an absolute path. A slip in it is a warning.
func (r *reader) path(path string) string {
	value := r.text(path)
	if value == "~" || strings.HasPrefix(value, "~/") || strings.HasPrefix(value, `~\`) {
		r.doubt(path, "starts with ~, which AMS does not take for the home folder; write the path in full")
	}
	return r.config.Resolve(value)
}

// file returns the path of a file that must be there. If it is not, a slip is reported as the cause.
func (r *reader) file(path string) string {
	file := r.path(path)
	if r.doubts[path] != "" && !mayExist(file) {
		r.refuseDoubt(path, "")
	}
	return file
}

// readDataDir refuses a slip that would start a new, empty store. One that is in use must keep working.
func (r *reader) readDataDir() {
	c := r.config
	c.DataDir = r.path("data_dir")
	switch {
	case r.doubts["data_dir"] == "" || c.SharedStore():
	case mayExist(filepath.Join(c.DataDir, storeFile)):
		r.doubts["data_dir"] += ". The store is in the folder of that very name, so stop AMS and move it too"
	default:
		r.refuseDoubt("data_dir", ". As it stands, it would start a new, empty store")
	}
}

func mayExist(path string) bool {
	_, err := os.Lstat(path)
	return err == nil || errors.Is(err, fs.ErrPermission)
}
