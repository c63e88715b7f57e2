package boltstore

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/revocation"
)

const entries = 300

func filled(t *testing.T) (*Backend, string) {
	dir := t.TempDir()
	b, err := Open(dir, ledger.New(time.Now, 0))
	Must(t, err)
	Together(entries, func(i int) {
		e := revocation.Entry{Kind: revocation.Token, ID: fmt.Sprintf("token-%016d", i), Expires: 1 << 31}
		batch := store.Batch{Revoking: ledger.Revoking{Revoke: []revocation.Entry{e}}}
		if err := b.Commit(t.Context(), batch); err != nil {
			t.Error(err)
		}
	})
	return b, dir
}

func TestConcurrentDeletionsShareAFlush(t *testing.T) {
	b, _ := filled(t)
	Equal(t, "a transaction for each", b.visible(entries), false)
	Must(t, b.Close())
}

// A damaged file opens only where the damage missed all data, and is never changed.
func TestDamageIsRefusedOrHarmless(t *testing.T) {
	b, dir := filled(t)
	pageSize := b.db.Info().PageSize
	Must(t, b.Close())
	whole, err := os.ReadFile(filepath.Join(dir, FileName))
	Must(t, err)
	damaged := [][]byte{
		{},
		[]byte("not a database"),
		whole[:pageSize],
		whole[:3*pageSize],
		bytes.ReplaceAll(whole, []byte("token-0000000000000007"), []byte("token-0000000000000X07")),
	}
	certain := len(damaged)
	for at := 0; at < len(whole); at += pageSize {
		for _, span := range [][2]int{{0, pageSize}, {16, 64}, {8, 12}} {
			for _, fill := range []byte{0, 0xa5} {
				data := bytes.Clone(whole)
				copy(data[at+span[0]:], bytes.Repeat([]byte{fill}, span[1]-span[0]))
				damaged = append(damaged, data)
			}
		}
	}
	for i, data := range damaged {
		path, l := filepath.Join(t.TempDir(), FileName), ledger.New(time.Now, 0)
		Must(t, os.WriteFile(path, data, 0o600))
		b, err := Open(filepath.Dir(path), l)
		if err == nil && i >= certain {
			Equal(t, "entries in a file that opened", l.List.Len(), entries)
			Must(t, b.Close())
			continue
		}
		Fails(t, err, "is damaged", "ams restore")
		after, err := os.ReadFile(path)
		Must(t, err)
		Equal(t, "left as it was", bytes.Equal(after, data), true)
	}
}

func TestSecondOpenAndNewerFormatAreRefused(t *testing.T) {
	b, dir := filled(t)
	_, err := Open(dir, ledger.New(time.Now, 0))
	Fails(t, err, "in use")
	Must(t, b.db.Update(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte(metaBucket)).Put([]byte(formatKey), []byte("2"))
	}))
	Must(t, b.Close())
	_, err = Open(dir, ledger.New(time.Now, 0))
	Fails(t, err, "upgrade AMS")
}
