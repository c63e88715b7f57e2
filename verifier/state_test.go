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
	f := &stateFile{path: path, source: source, list: new(revocation.List), log: slog.New(slog.DiscardHandler)}
	synced, err := f.open(now, time.Minute, func([]byte) error { return nil })
	Must(t, err)
	t.Cleanup(f.close)
	return f, synced
}

func (f *stateFile) hear(id int) {
	e := revocation.Entry{Kind: revocation.Token, ID: strconv.Itoa(id), Expires: noon.Unix() + 600}
	f.list.Add(e)
	f.record(stateNews{Entries: []revocation.Entry{e}}, noon)
}

func savedState(t testing.TB) []byte {
	f, _ := openState(t, filepath.Join(t.TempDir(), "state"), noon)
	f.hear(1)
	f.hear(2)
	data, err := os.ReadFile(f.path)
	Must(t, err)
	return data
}

// trustedEntries returns how many entries are read, and -1 if the state is ignored.
func trustedEntries(data []byte, source stateSource, now time.Time) (count int) {
	want := stateCheck{source: source, now: now, maxAge: time.Minute}
	_, err := readState(bytes.NewReader(data), want, func(n stateNews) error {
		count += len(n.Entries)
		return nil
	})
	if err != nil {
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
		Equal(t, "cut at "+strconv.Itoa(i), trustedEntries(data[:i], source, noon), -1)
		Equal(t, "changed at "+strconv.Itoa(i), trustedEntries(changed, source, noon), -1)
	}
}

func TestOnlyAYoungStateOfTheSameSourceIsRead(t *testing.T) {
	data := savedState(t)
	Equal(t, "just young enough", trustedEntries(data, source, noon.Add(time.Minute)), 2)
	Equal(t, "too old", trustedEntries(data, source, noon.Add(61*time.Second)), -1)
	Equal(t, "from the future", trustedEntries(data, source, noon.Add(-time.Second)), -1)
	other := stateSource{Upstream: "http://127.0.0.1:2", Issuer: "i", Audience: "a"}
	Equal(t, "of another AMS", trustedEntries(data, other, noon), -1)
}

func TestRestartsMakeAStateNoYounger(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	Must(t, os.WriteFile(path, savedState(t), 0o600))
	for after, want := range []bool{true, true, false} {
		f, synced := openState(t, path, noon.Add(time.Duration(after)*40*time.Second))
		Equal(t, "trusted", synced.Equal(noon), want)
		f.close()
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
	f.close()
	again, _ := openState(t, f.path, noon)
	Equal(t, "entries", again.list.Len(), 200)
}

func TestFileThatMissedADeletionIsNotLeftBehind(t *testing.T) {
	f, _ := openState(t, filepath.Join(t.TempDir(), "state"), noon)
	f.hear(1)
	Must(t, f.out.Close()) // so that the next write fails
	f.hear(2)
	entries := func() int {
		data, err := os.ReadFile(f.path)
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
