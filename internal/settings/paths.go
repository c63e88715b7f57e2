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

// path returns a setting as an absolute path. A slip in it is only a warning.
func (r *reader) path(s setting) string {
	value := r.text(s)
	if value == "~" || strings.HasPrefix(value, "~/") || strings.HasPrefix(value, `~\`) {
		r.doubt(s.name, "starts with ~, which AMS does not take for the home folder; write the path in full")
	}
	return r.config.Resolve(value)
}

// file returns the path of a file that will be read.
func (r *reader) file(s setting) string {
	file := r.path(s)
	r.checkFile(s.name, file)
	return file
}

// checkFile refuses a slip in a file's path if the file is missing, since the slip is the likely cause.
func (r *reader) checkFile(path, file string) {
	if r.doubts[path] != "" && !mayExist(file) {
		r.refuseDoubt(path, "")
	}
}

// checkDataDir refuses a slip that would start a new, empty store. A store that is in use must keep working.
func (r *reader) checkDataDir() {
	c := r.config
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
