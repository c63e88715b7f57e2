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
	// tidyEvery is in flushes.
	tidyEvery = 5
	// The files are replaced by one once they are twice the size that the list needs, and minGrowth more.
	entrySize = 56
	minGrowth = 1 << 20
	maxFiles  = 8
)

// keep flushes and tidies the files until ctx is done.
func (m *memory) keep(ctx context.Context) {
	for turn := 1; ctx.Err() == nil; turn++ {
		Sleep(ctx, flushEvery)
		if m.flush(); turn%tidyEvery != 0 {
			continue
		}
		if m.dropCommands(); m.due() {
			m.rewrite(ctx)
		}
	}
}

// flush reports whether all that was written so far is on the disk. It does not hold up a write.
func (m *memory) flush() bool {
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

// due reports whether the files have grown or failed, or this node's is no longer at its path.
func (m *memory) due() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.latest.Progress == nil || m.dir == "" {
		return false // the list is not loaded yet
	}
	if m.failing || len(m.taken) > maxFiles {
		return true
	}
	size := m.size
	for _, taken := range m.taken {
		size += taken
	}
	_, err := os.Stat(m.out.Name())
	return err != nil || size > 2*entrySize*int64(m.list.Len())+minGrowth
}

// turnOver begins a new file, and returns the earlier ones with their sizes.
func (m *memory) turnOver() (earlier map[string]int64, ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.out != nil {
		_ = m.out.Close()
		m.taken[m.out.Name()], m.out = m.size, nil
	}
	return maps.Clone(m.taken), m.create()
}

// rewrite writes the whole list to a new file, beside what arrives meanwhile, and then deletes the earlier ones.
func (m *memory) rewrite(ctx context.Context) {
	replaced, ok := m.turnOver()
	if !ok {
		return
	}
	var entries []revocation.Entry
	for part := 0; part < revocation.Parts && ctx.Err() == nil; part++ {
		if entries = m.list.AppendPart(entries, part); len(entries) >= ReadSize || part == revocation.Parts-1 {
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
		// One that has grown is that of another node which uses this folder.
		if info, err := os.Stat(path); err == nil && info.Size() == size {
			_ = os.Remove(path)
		}
		delete(m.taken, path)
	}
	if m.failing {
		m.log.Info("the removals are kept in data_dir again")
	}
	m.failing = false
}

// dropCommands deletes the files of commands whose removals this node has in its own.
func (m *memory) dropCommands() {
	m.mu.Lock()
	paths := m.others(commandPrefix)
	m.mu.Unlock()
	for _, path := range paths {
		file, _, err := readMemoryFile(path)
		covered, now := err == nil, time.Now().Unix()
		file.eachEntry(func(e revocation.Entry) { covered = covered && (m.list.Covers(e) || e.Expires < now) })
		if covered && m.flush() {
			_ = os.Remove(path)
		}
	}
}

func (m *memory) close() {
	m.flush()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.out != nil {
		_ = m.out.Close()
	}
}
