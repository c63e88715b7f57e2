package shared

import (
	"context"
	"maps"
	"os"
	"time"

	"github.com/wonlycloud/ams/revocation"
)

const (
	flushEvery = time.Second
	// tidyEvery is the number of flushes between two checks for files to delete or rewrite.
	tidyEvery = 5
	// The files are rewritten as one when they exceed twice the size that the list needs plus minGrowth, in
	// bytes, or when there are more than maxFiles old ones.
	entrySize = 56
	minGrowth = 1 << 20
	maxFiles  = 8
)

// maintain flushes and tidies the files until ctx is done.
func (m *removalFiles) maintain(ctx context.Context) {
	for turn := 1; ctx.Err() == nil; turn++ {
		Sleep(ctx, flushEvery)
		m.flush()
		if turn%tidyEvery != 0 {
			continue
		}
		m.dropCommands()
		if m.needsRewrite() {
			m.rewrite(ctx)
		}
	}
}

// flush syncs the file, and reports whether all that was written so far is on the disk. It does not hold the
// lock during the sync, so writes go on.
func (m *removalFiles) flush() bool {
	m.mu.Lock()
	out, unsynced := m.out, m.unsynced
	m.unsynced = false
	m.mu.Unlock()
	if out == nil || !unsynced {
		return out != nil
	}
	err := out.Sync()
	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil && m.out == out {
		m.fail(err)
	}
	return m.out == out
}

// needsRewrite reports whether the files are too large or too many, a write has failed, or this node's file was
// deleted.
func (m *removalFiles) needsRewrite() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.latest.Progress == nil || m.dir == "" {
		return false // the list is not loaded yet
	}
	if m.failing || len(m.loaded) > maxFiles {
		return true
	}
	size := m.size
	for _, loaded := range m.loaded {
		size += loaded
	}
	_, err := os.Stat(m.out.Name())
	return err != nil || size > 2*entrySize*int64(m.list.Len())+minGrowth
}

// rotate begins a new file, and returns the earlier ones with their sizes.
func (m *removalFiles) rotate() (earlier map[string]int64, ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.out != nil {
		_ = m.out.Close()
		m.loaded[m.out.Name()], m.out = m.size, nil
	}
	return maps.Clone(m.loaded), m.create()
}

// rewrite writes the whole list to a new file, and then deletes the earlier files. Entries that arrive meanwhile
// go to the new file too.
func (m *removalFiles) rewrite(ctx context.Context) {
	replaced, ok := m.rotate()
	if !ok {
		return
	}
	var entries []revocation.Entry
	for part := 0; part < revocation.Parts && ctx.Err() == nil; part++ {
		entries = m.list.AppendPart(entries, part)
		if len(entries) >= ReadSize || part == revocation.Parts-1 {
			m.add(record{Entries: EncodeEntries(entries)})
			entries = entries[:0]
			time.Sleep(time.Millisecond) // so that requests do not wait for a core
		}
	}
	if !m.flush() || ctx.Err() != nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for path, size := range replaced {
		// A file that has grown belongs to another running node that uses this folder, and is kept.
		if info, err := os.Stat(path); err == nil && info.Size() == size {
			_ = os.Remove(path)
		}
		delete(m.loaded, path)
	}
	if m.failing {
		m.log.Info("the removals are kept in data_dir again")
	}
	m.failing = false
}

// dropCommands deletes each command's file once this node's own file has all its unexpired entries.
func (m *removalFiles) dropCommands() {
	m.mu.Lock()
	paths := m.others(commandPrefix)
	m.mu.Unlock()
	for _, path := range paths {
		file, _, err := readRemovalsFile(path)
		covered, now := err == nil, time.Now().Unix()
		file.eachEntry(func(e revocation.Entry) { covered = covered && (m.list.Covers(e) || e.Expires < now) })
		if covered && m.flush() {
			_ = os.Remove(path)
		}
	}
}

func (m *removalFiles) close() {
	m.flush()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.out != nil {
		_ = m.out.Close()
	}
}
