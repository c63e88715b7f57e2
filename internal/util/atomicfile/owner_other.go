//go:build !unix

package atomicfile

import "io/fs"

func copyOwner(string, fs.FileInfo) {}

// OthersCanWrite cannot tell on this system, where rights are not in a file's mode.
func OthersCanWrite(fs.FileInfo) bool { return false }
