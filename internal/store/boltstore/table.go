package boltstore

import (
	"bytes"
	"context"
	"encoding/binary"
	"hash/crc32"

	"go.etcd.io/bbolt"

	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/revocation"
)

const walkSize = 500

// present is the value of a key that needs none. bbolt cannot always tell an empty
// value from a missing one.
var present = []byte{1}

// table is a bucket whose sequence number is the sum of the checksums of its key-value pairs, since bbolt has no
// checksums for data. A changed, lost or extra pair makes the sum wrong.
type table struct{ *bbolt.Bucket }

func open(tx *bbolt.Tx, name string) table { return table{tx.Bucket([]byte(name))} }

func checksum(key, value []byte) uint64 {
	return uint64(crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)) + uint64(len(key))<<32
}

// set stores a value, or deletes the key for a nil one.
func (t table) set(key, value []byte) error {
	sum := t.Sequence()
	if old := t.Get(key); old != nil {
		sum -= checksum(key, old)
	}
	var err error
	if value == nil {
		err = t.Delete(key)
	} else {
		sum, err = sum+checksum(key, value), t.Put(key, value)
	}
	if err != nil {
		return err
	}
	return t.SetSequence(sum)
}

// scan calls fn for up to limit pairs whose keys have the prefix and sort after prefix+after.
func (t table) scan(prefix, after string, limit int, fn func(key, value []byte)) {
	start, c := []byte(prefix+after), t.Cursor()
	for key, value := c.Seek(start); key != nil && limit > 0; key, value = c.Next() {
		if !bytes.HasPrefix(key, start[:len(prefix)]) {
			return
		}
		if !bytes.Equal(key, start) {
			fn(key, value)
			limit--
		}
	}
}

// encodeEntry returns the key under which an entry is stored; it needs no value. The expiry comes first, so that
// new entries land on the same few pages and expired ones are at the front.
func encodeEntry(e revocation.Entry) []byte {
	key := binary.BigEndian.AppendUint64(nil, uint64(e.Expires))
	key = binary.BigEndian.AppendUint64(key, uint64(e.Epoch))
	return append(append(key, byte(e.Kind)), e.ID...)
}

func decodeEntry(key []byte) revocation.Entry {
	return revocation.Entry{
		Expires: int64(binary.BigEndian.Uint64(key)), Epoch: int64(binary.BigEndian.Uint64(key[8:])),
		Kind: revocation.Kind(key[16]), ID: string(key[17:]),
	}
}

// Get implements store.Reader.
func (b *Backend) Get(_ context.Context, name store.Table, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	err := b.db.View(func(tx *bbolt.Tx) error {
		t := open(tx, string(name))
		for i, key := range keys {
			values[i] = bytes.Clone(t.Get([]byte(key)))
		}
		if len(keys) >= walkSize {
			release(b.db, tx.Size())
		}
		return nil
	})
	return values, err
}

// Walk implements store.Reader.
func (b *Backend) Walk(_ context.Context, name store.Table, cursor string) (values [][]byte, next string, err error) {
	err = b.db.View(func(tx *bbolt.Tx) error {
		open(tx, string(name)).scan("", cursor, walkSize, func(key, value []byte) {
			values = append(values, bytes.Clone(value))
			if len(values) == walkSize {
				next = string(key)
			}
		})
		release(b.db, tx.Size())
		return nil
	})
	return values, next, err
}

// Range implements store.Reader.
func (b *Backend) Range(_ context.Context, prefix, after string, limit int) (members []string, err error) {
	err = b.db.View(func(tx *bbolt.Tx) error {
		open(tx, indexBucket).scan(prefix, after, limit, func(key, _ []byte) { members = append(members, string(key)) })
		return nil
	})
	return members, err
}
