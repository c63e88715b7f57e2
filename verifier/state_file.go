package verifier

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/wonlycloud/ams/internal/util/atomicfile"
	"github.com/wonlycloud/ams/revocation"
)

const (
	upkeepEvery = time.Second
	// A file is written anew, without its pruned entries, once it has doubled and grown by minGrowth.
	minGrowth = 1 << 20
)

// stateFile is the saved state of one follower.
type stateFile struct {
	Path   string
	Source stateSource
	// Secret is the service's, and seals the file.
	Secret string
	// List is the follower's list, which must have taken in a page before Record is told of it.
	List *revocation.List
	Log  *slog.Logger

	mu sync.Mutex
	// out is nil while there is no file that has all news.
	out       *os.File
	head      head
	rewriteAt int64
	keys      json.RawMessage
	rewriting bool
	meanwhile []revocation.Entry
	failing   bool
}

// Open fills List from the file, gives its key sets to setKeys, and begins a new file. It returns
// when the state was up to date, and zero if there is none to trust.
func (f *stateFile) Open(now time.Time, maxAge time.Duration, setKeys func(jwks []byte) error) (synced time.Time, err error) {
	if info, err := os.Stat(f.Path); err == nil && !info.Mode().IsRegular() {
		return synced, fmt.Errorf("%s is not a regular file", f.Path)
	}
	age, err := readStateFile(f.Path, f.Secret, f.Source, now, maxAge, func(news stateNews) error {
		f.List.Add(news.Entries...)
		if news.Scope != nil {
			f.List.SetScope(*news.Scope)
		}
		if news.Keys == nil {
			return nil
		}
		f.keys = news.Keys
		return setKeys(news.Keys)
	})
	switch {
	case err == nil:
		synced = now.Add(-age)
		f.head.synced = synced.UnixMilli()
	case errors.Is(err, errForeignState) || errors.Is(err, errNewerState):
		aside := f.Path + ".ignored-" + now.UTC().Format("20060102T150405")
		if err := os.Rename(f.Path, aside); err != nil {
			return synced, err
		}
		f.Log.Warn("the state file is ignored", "reason", err, "moved_to", aside)
	case !errors.Is(err, fs.ErrNotExist):
		f.Log.Warn("the state file is ignored", "reason", err)
	}
	if err := f.rewrite(); err != nil && !errors.Is(err, syscall.ENOSPC) {
		return synced, err
	}
	return synced, nil
}

// Record saves a page's news. Unless synced is zero, the follower was up to date at that time.
func (f *stateFile) Record(news stateNews, synced time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !synced.IsZero() {
		f.head.synced = synced.UnixMilli()
	}
	if news.Keys != nil {
		f.keys = news.Keys
	}
	if f.rewriting {
		f.meanwhile = append(f.meanwhile, news.Entries...)
	}
	if f.out == nil {
		return
	}
	var err error
	if !news.empty() {
		err = addLine(f.out, &f.head, news)
	}
	if err == nil {
		err = f.head.write(f.out, f.Secret)
	}
	if err == nil && !news.empty() {
		err = f.out.Sync()
	}
	if err != nil {
		f.abandon(err)
	}
}

// Void keeps a restart from trusting the file, until Record is next told that the follower is up to date.
func (f *stateFile) Void() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.head.synced == 0 {
		return
	}
	if f.head.synced = 0; f.out == nil {
		return
	}
	err := f.head.write(f.out, f.Secret)
	if err = errors.Join(err, f.out.Sync()); err != nil {
		f.abandon(err)
	}
}

// abandon empties the file, since a start from it would forget a deletion that is known.
func (f *stateFile) abandon(cause error) {
	_ = os.Truncate(f.Path, 0)
	f.close()
	if !f.failing {
		f.Log.Warn("cannot save the state, so a restart will have to wait for AMS; trying again", "error", cause)
	}
	f.failing = true
}

func (f *stateFile) close() {
	if f.out != nil {
		_ = f.out.Close()
		f.out = nil
	}
}

// rewrite writes the list to a new file, and holds up Record only at the end.
func (f *stateFile) rewrite() error {
	f.mu.Lock()
	f.rewriting = true
	f.mu.Unlock()
	lock := sync.OnceFunc(f.mu.Lock)
	var h head
	err := atomicfile.ReplacePrivate(f.Path, func(out *os.File) error {
		err := addLine(out, &h, f.Source)
		var entries []revocation.Entry
		for n := 0; n < revocation.Parts && err == nil; n++ {
			if entries = f.List.AppendPart(entries[:0], n); len(entries) > 0 {
				err = addLine(out, &h, stateNews{Entries: entries})
			}
		}
		if err = errors.Join(err, out.Sync()); err != nil {
			return err
		}
		lock()
		f.close()
		err = addLine(out, &h, stateNews{Entries: f.meanwhile, Keys: f.keys, Scope: f.List.Scope()})
		h.synced = f.head.synced
		return errors.Join(err, h.write(out, f.Secret))
	})
	lock()
	defer f.mu.Unlock()
	f.rewriting, f.meanwhile = false, nil
	if err == nil {
		f.head, f.rewriteAt = h, 2*h.length+minGrowth
		f.out, err = os.OpenFile(f.Path, os.O_WRONLY, 0)
	}
	if err != nil {
		f.abandon(err)
		return err
	}
	f.failing = false
	return nil
}

// due reports whether the file has grown, has failed, or is no longer at its path.
func (f *stateFile) due() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.out == nil || f.head.length > f.rewriteAt {
		return true
	}
	_, err := os.Stat(f.Path)
	return errors.Is(err, fs.ErrNotExist)
}

// Keep writes the file anew whenever that is due, until ctx is done.
func (f *stateFile) Keep(ctx context.Context) {
	for sleep(ctx, upkeepEvery) == nil {
		if f.due() {
			_ = f.rewrite() // which has logged it
		}
	}
}

// Close is for when Keep has returned and Record is no longer called.
func (f *stateFile) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.close()
}
