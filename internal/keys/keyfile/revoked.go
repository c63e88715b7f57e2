package keyfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/internal/util/atomicfile"
	"github.com/wonlycloud/ams/jwtutil"
)

// A machine records a revoked key in two places, since either, or the store, may be lost or read-only.
const (
	// revokedList is a file in the data folder with one kid to a line.
	revokedList = "revoked-keys"
	// revokedSuffix is added to the name of the key's file, so that no release of AMS finds the key.
	revokedSuffix = ".revoked.pem"
)

// revokedAt is the RetireAt of a revoked key, which keeps its place in a ring that follows the Schedule.
var revokedAt = time.Unix(1, 0)

// IsRevoked reports whether Load found that a key is revoked. Such a key neither signs nor verifies.
func IsRevoked(key jwtutil.Key) bool { return key.RetireAt.Equal(revokedAt) }

// Revoked returns the kids that this machine has recorded as revoked, as far as it can read them.
func Revoked(c *settings.Config) []string {
	kids := readRevokedList(c)
	paths := keysFolder(c)
	for _, entry := range c.Keys {
		paths = append(paths, entry.File+revokedSuffix)
	}
	for _, path := range paths {
		if !strings.HasSuffix(path, revokedSuffix) {
			continue
		}
		if key, err := Read(settings.Files{}, path); err == nil {
			kids = append(kids, key.ID())
		}
	}
	slices.Sort(kids)
	return slices.Compact(kids)
}

func readRevokedList(c *settings.Config) []string {
	data, _ := os.ReadFile(filepath.Join(c.DataDir, revokedList)) // with a shared store the folder is optional
	return strings.Fields(string(data))
}

// keysFolder returns the PEM files in the folder where AMS makes keys.
func keysFolder(c *settings.Config) (paths []string) {
	dir := filepath.Dir(c.Resolve(FirstKey))
	entries, _ := os.ReadDir(dir) // keys may be kept elsewhere
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && filepath.Ext(path) == ".pem" {
			paths = append(paths, path)
		}
	}
	return paths
}

// OnDisk returns the kid in each file that is listed, or that earlier settings may have listed.
func OnDisk(c *settings.Config) map[string]string {
	paths := keysFolder(c)
	for _, entry := range c.Keys {
		paths = append(paths, entry.File)
	}
	kids := map[string]string{}
	for _, path := range paths {
		if key, err := Read(settings.Files{}, path); err == nil && !strings.HasSuffix(path, revokedSuffix) {
			kids[path] = key.ID()
		}
	}
	return kids
}

// NoteRevoked adds kids to the list in the data folder.
func NoteRevoked(c *settings.Config, kids []string) error {
	noted := readRevokedList(c)
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(noted, kids))))
	if len(all) == len(noted) {
		return nil
	}
	if err := atomicfile.MkdirAll(c.DataDir); err != nil {
		return err
	}
	text := strings.Join(all, "\n") + "\n"
	return atomicfile.Replace(filepath.Join(c.DataDir, revokedList), atomicfile.Bytes([]byte(text)))
}

// Revoke records revoked keys on this machine, and renames their files.
// The error names the files that it could not rename.
func Revoke(c *settings.Config, kids []string) error {
	_ = NoteRevoked(c, kids) // if this fails, each file is still either renamed or reported
	var problems []error
	for path, kid := range OnDisk(c) {
		if !slices.Contains(kids, kid) {
			continue
		}
		// Another process may be doing the same.
		if err := os.Rename(path, path+revokedSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			problems = append(problems, fmt.Errorf("%s holds a revoked key, and cannot be renamed (%w); delete it, "+
				"or it signs again if the store and data_dir are lost", path, errors.Unwrap(err)))
		}
	}
	return errors.Join(problems...)
}
