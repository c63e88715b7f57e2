package verifier

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/revocation"
)

var (
	noon   = time.Unix(1_800_000_000, 0)
	source = stateSource{Upstream: "http://127.0.0.1:1", Issuer: "i", Audience: "a"}
)

func openState(t testing.TB, path string, now time.Time) (*stateFile, time.Time) {
	f := &stateFile{Path: path, Source: source, List: new(revocation.List), Log: slog.New(slog.DiscardHandler)}
	synced, err := f.Open(now, time.Minute, func([]byte) error { return nil })
	Must(t, err)
	t.Cleanup(f.Close)
	return f, synced
}

func (f *stateFile) hear(id int) {
	e := revocation.Entry{Kind: revocation.Token, ID: strconv.Itoa(id), Expires: noon.Unix() + 600}
	f.List.Add(e)
	f.Record(stateNews{Entries: []revocation.Entry{e}}, noon)
}

func savedState(t testing.TB) []byte {
	f, _ := openState(t, filepath.Join(t.TempDir(), "state"), noon)
	f.hear(1)
	f.hear(2)
	data, err := os.ReadFile(f.Path)
	Must(t, err)
	return data
}

// trustedEntries returns how many entries are read, and -1 if the state is ignored.
func trustedEntries(data []byte, source stateSource, now time.Time) (count int) {
	if _, err := readState(bytes.NewReader(data), source, now, time.Minute, func(n stateNews) error { count += len(n.Entries); return nil }); err != nil {
		return -1 - count
	}
	return count
}

func TestEveryCutAndEveryChangedByteIsNoticed(t *testing.T) {
	data := savedState(t)
	Equal(t, "whole", trustedEntries(data, source, noon), 2)
	Equal(t, "with an unfinished line", trustedEntries(append(bytes.Clone(data), `{"entr`...), source, noon), 2)
	for i := range data {
		changed := bytes.Clone(data)
		changed[i] ^= 1
		Equal(t, "cut, and changed, at "+strconv.Itoa(i), [2]int{trustedEntries(data[:i], source, noon), trustedEntries(changed, source, noon)}, [2]int{-1, -1})
	}
}

func TestOnlyAYoungStateOfTheSameSourceIsRead(t *testing.T) {
	data := savedState(t)
	Equal(t, "just young enough", trustedEntries(data, source, noon.Add(time.Minute)), 2)
	Equal(t, "too old", trustedEntries(data, source, noon.Add(61*time.Second)), -1)
	Equal(t, "from the future", trustedEntries(data, source, noon.Add(-time.Second)), -1)
	Equal(t, "of another AMS", trustedEntries(data, stateSource{Upstream: "http://127.0.0.1:2", Issuer: "i", Audience: "a"}, noon), -1)
}

func TestRestartsMakeAStateNoYounger(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	Must(t, os.WriteFile(path, savedState(t), 0o600))
	for after, want := range []bool{true, true, false} {
		f, synced := openState(t, path, noon.Add(time.Duration(after)*40*time.Second))
		Equal(t, "trusted", synced.Equal(noon), want)
		f.Close()
	}
}

func TestForeignOrNewerFileIsKeptAside(t *testing.T) {
	for _, text := range []string{"someone's settings", "ams-state 0002 of a later release"} {
		path := filepath.Join(t.TempDir(), "state")
		Must(t, os.WriteFile(path, []byte(text), 0o600))
		_, synced := openState(t, path, noon)
		kept, err := os.ReadFile(path + ".ignored-20270115T080000")
		Must(t, err)
		Equal(t, "kept", string(kept), text)
		Equal(t, "ignored", synced.IsZero(), true)
	}
}

func TestNothingIsLostWhileTheFileIsWrittenAnew(t *testing.T) {
	f, _ := openState(t, filepath.Join(t.TempDir(), "state"), noon)
	var rewrites sync.WaitGroup
	rewrites.Go(func() {
		for range 20 {
			if err := f.rewrite(); err != nil {
				t.Error(err)
			}
		}
	})
	for id := range 200 {
		f.hear(id)
	}
	rewrites.Wait()
	f.Close()
	again, _ := openState(t, f.Path, noon)
	Equal(t, "entries", again.List.Len(), 200)
}

func TestFileThatMissedADeletionIsNotLeftBehind(t *testing.T) {
	f, _ := openState(t, filepath.Join(t.TempDir(), "state"), noon)
	f.hear(1)
	Must(t, f.out.Close()) // so that the next write fails
	f.hear(2)
	entries := func() int {
		data, err := os.ReadFile(f.Path)
		Must(t, err)
		return trustedEntries(data, source, noon)
	}
	Equal(t, "after the failure", entries(), -1)
	Equal(t, "due", f.due(), true)
	Must(t, f.rewrite())
	Equal(t, "written anew", entries(), 2)
}

func FuzzState(f *testing.F) {
	whole := savedState(f)
	f.Add(whole)
	f.Fuzz(func(t *testing.T, data []byte) {
		if count := trustedEntries(data, source, noon); count != -1 && !bytes.HasPrefix(data, whole) {
			t.Fatalf("read %d entries from a damaged state", count)
		}
	})
}
