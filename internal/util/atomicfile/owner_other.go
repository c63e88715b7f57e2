//go:build !unix

package atomicfile

import "io/fs"

func copyOwner(string, fs.FileInfo) {}

// OthersCanWrite always reports false on this system, where a file's mode does not show its permissions.
func OthersCanWrite(fs.FileInfo) bool { return false }
