//go:build !linux

package boltstore

import "go.etcd.io/bbolt"

func release(*bbolt.DB, int64) {}
