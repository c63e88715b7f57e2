package boltstore

import (
	"syscall"

	"go.etcd.io/bbolt"
)

// release unmaps the pages that a pass over the store touched, which would otherwise count
// as resident for good. They stay in the page cache. It needs an open transaction.
func release(db *bbolt.DB, size int64) {
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, db.Info().Data, uintptr(size), syscall.MADV_DONTNEED)
}
