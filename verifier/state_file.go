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
	// A file is rewritten without its pruned entries once it has doubled and grown by minGrowth.
	minGrowth = 1 << 20
)

// stateFile is the saved state of one follower.
type stateFile struct {
	path   string
	source stateSource
	// secret is the service's secret, which seals the file.
	secret string
	// list is the follower's list. A page must be merged into it before it is passed to record.
	list *revocation.List
	log  *slog.Logger

	mu sync.Mutex
	// out is nil unless the file is complete: after a failed write, it is nil until the next rewrite.
	out       *os.File
	head      head
	rewriteAt int64
	keys      json.RawMessage
	rewriting bool
	// meanwhile collects the entries that arrive during a rewrite.
	meanwhile []revocation.Entry
	failing   bool
}

// open fills the list from the file, passes its key sets to setKeys, and starts a new file. It returns
// when the saved state was last up to date, or zero if there is none to trust.
func (f *stateFile) open(
	now time.Time, maxAge time.Duration, setKeys func(jwks []byte) error,
) (synced time.Time, err error) {
	if info, err := os.Stat(f.path); err == nil && !info.Mode().IsRegular() {
		return synced, fmt.Errorf("%s is not a regular file", f.path)
	}
	want := stateCheck{source: f.source, now: now, maxAge: maxAge, secret: f.secret}
	age, err := readStateFile(f.path, want, func(news stateNews) error {
		f.list.Add(news.Entries...)
		if news.Scope != nil {
			f.list.SetScope(*news.Scope)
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
		aside := f.path + ".ignored-" + now.UTC().Format("20060102T150405")
		if err := os.Rename(f.path, aside); err != nil {
			return synced, err
		}
		f.log.Warn("the state file is ignored", "reason", err, "moved_to", aside)
	case !errors.Is(err, fs.ErrNotExist):
		f.log.Warn("the state file is ignored", "reason", err)
	}
	if err := f.rewrite(); err != nil && !errors.Is(err, syscall.ENOSPC) {
		return synced, err
	}
	return synced, nil
}

// record saves what a page changed. Unless synced is zero, the follower was up to date at that time.
func (f *stateFile) record(news stateNews, synced time.Time) {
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
		err = f.head.write(f.out, f.secret)
	}
	if err == nil && !news.empty() {
		err = f.out.Sync()
	}
	if err != nil {
		f.abandon(err)
	}
}

// invalidate keeps a restart from trusting the file, until record is next called with a synced time.
func (f *stateFile) invalidate() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.head.synced == 0 {
		return
	}
	if f.head.synced = 0; f.out == nil {
		return
	}
	err := f.head.write(f.out, f.secret)
	if err = errors.Join(err, f.out.Sync()); err != nil {
		f.abandon(err)
	}
}

// abandon empties the file after a failed write, since a restart from it could miss a deletion.
func (f *stateFile) abandon(cause error) {
	_ = os.Truncate(f.path, 0)
	f.closeOut()
	if !f.failing {
		f.log.Warn("cannot save the state, so a restart will have to wait for AMS; trying again", "error", cause)
	}
	f.failing = true
}

func (f *stateFile) closeOut() {
	if f.out != nil {
		_ = f.out.Close()
		f.out = nil
	}
}

// rewrite writes the list to a new file. It blocks record only while it writes the last line.
func (f *stateFile) rewrite() error {
	f.mu.Lock()
	f.rewriting = true
	f.mu.Unlock()
	lock := sync.OnceFunc(f.mu.Lock)
	var h head
	err := atomicfile.ReplacePrivate(f.path, func(out *os.File) error {
		err := addLine(out, &h, f.source)
		var entries []revocation.Entry
		for n := 0; n < revocation.Parts && err == nil; n++ {
			if entries = f.list.AppendPart(entries[:0], n); len(entries) > 0 {
				err = addLine(out, &h, stateNews{Entries: entries})
			}
		}
		if err = errors.Join(err, out.Sync()); err != nil {
			return err
		}
		lock()
		f.closeOut()
		err = addLine(out, &h, stateNews{Entries: f.meanwhile, Keys: f.keys, Scope: f.list.Scope()})
		h.synced = f.head.synced
		return errors.Join(err, h.write(out, f.secret))
	})
	lock()
	defer f.mu.Unlock()
	f.rewriting, f.meanwhile = false, nil
	if err == nil {
		f.head, f.rewriteAt = h, 2*h.length+minGrowth
		f.out, err = os.OpenFile(f.path, os.O_WRONLY, 0)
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
	_, err := os.Stat(f.path)
	return errors.Is(err, fs.ErrNotExist)
}

// maintain rewrites the file whenever that is due, until ctx is done.
func (f *stateFile) maintain(ctx context.Context) {
	for sleep(ctx, upkeepEvery) == nil {
		if f.due() {
			_ = f.rewrite() // rewrite logs its own failure
		}
	}
}

// close must be called only after maintain has returned and the calls of record have stopped.
func (f *stateFile) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closeOut()
}
