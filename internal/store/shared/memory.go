package shared

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/logging/pseudonym"
	"github.com/wonlycloud/ams/internal/util/atomicfile"
	"github.com/wonlycloud/ams/internal/util/randid"
	"github.com/wonlycloud/ams/revocation"
)

const (
	// memoryDir is the folder of the removals, in data_dir.
	memoryDir     = "removals"
	nodePrefix    = "node-"
	commandPrefix = "command-"
	// gapSuffix marks a file that its node could not go on writing.
	gapSuffix = ".incomplete"
)

// memory is the removals that a node has seen, in data_dir. A process only ever adds to files of its own, so
// commands and even several nodes can share the folder without a lock.
type memory struct {
	dir  string
	list *revocation.List
	log  *logging.Log

	mu sync.Mutex
	// out is nil before begin, and after a failure.
	out *os.File
	// latest starts each new file. It has the last source and progress, and the entries that came with that
	// progress, since those may not be in the list yet.
	latest record
	// taken has the size of each other file whose entries are in the list, and aside the source of those of
	// another installation.
	taken map[string]int64
	aside map[string]*source
	// size is that of out.
	size              int64
	unsynced, failing bool
}

func newMemory(dataDir string, list *revocation.List, log *logging.Log) *memory {
	m := &memory{list: list, log: log, taken: map[string]int64{}, aside: map[string]*source{}}
	if dataDir != "" {
		m.dir = filepath.Join(dataDir, memoryDir)
	}
	return m
}

func (m *memory) newPath(prefix string) string {
	return filepath.Join(m.dir, prefix+time.Now().UTC().Format("20060102T150405-")+randid.New()[:8])
}

// others returns the files with the prefix that are neither this node's own nor taken. It needs the lock.
func (m *memory) others(prefix string) (paths []string) {
	files, _ := os.ReadDir(m.dir) // a folder that cannot be read cannot be written either, which is logged
	for _, file := range files {
		path := filepath.Join(m.dir, file.Name())
		_, taken := m.taken[path]
		if strings.HasPrefix(file.Name(), prefix) && !taken && (m.out == nil || m.out.Name() != path) {
			paths = append(paths, path)
		}
	}
	return paths
}

func readMemoryFile(path string) (file memoryFile, size int64, err error) {
	in, err := os.Open(path)
	if err != nil {
		return file, 0, err
	}
	defer in.Close()
	info, err := in.Stat()
	if err == nil {
		size = info.Size()
		file, err = readMemory(in)
	}
	return file, size, err
}

// recall adds the entries of the files that belong to a store to the list, and returns the latest history in them.
func (m *memory) recall(belongs func(*source) bool) (last history, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, path := range append(m.others(nodePrefix), m.others(commandPrefix)...) {
		if s := m.aside[path]; s != nil && !belongs(s) {
			continue
		}
		file, size, err := readMemoryFile(path)
		switch {
		case errors.Is(err, errNewerMemory):
			return last, fmt.Errorf("data_dir: %s: %w", path, err)
		case errors.Is(err, fs.ErrNotExist):
			continue
		case file.source != nil && !belongs(file.source):
			m.aside[path] = file.source
			m.log.Warn("data_dir has removals of another store, which are kept and not written into this one", "file", path)
			continue
		case file.source != nil:
			file.eachEntry(func(e revocation.Entry) { m.list.Add(e) })
		}
		delete(m.aside, path)
		// Without a source nobody knows which store its entries are for, so it is left for the operator.
		if err == nil && (file.source != nil || len(file.chunks) == 0) {
			m.taken[path] = size
		}
		if err != nil || file.damaged {
			m.log.Warn("a file of removals in data_dir cannot be read in full", "file", path, "error", err)
		}
		last.gaps = last.gaps || err != nil || file.damaged || strings.HasSuffix(path, gapSuffix)
		if file.source != nil && file.progress != nil && file.source.Heard >= last.Heard {
			last.source, last.progress = *file.source, *file.progress
		}
	}
	// If the folder cannot be written now, it may not have been during the last run either.
	last.gaps = !m.create() || last.gaps
	return last, nil
}

// hasAside reports whether files that were put aside belong to a store with these keys.
func (m *memory) hasAside(keys pseudonym.Keys) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.aside {
		if s.AuditKeys.Overlaps(keys) {
			return true
		}
	}
	return false
}

// create makes this node's file unless it has one, and reports whether it has now. It needs the lock.
func (m *memory) create() bool {
	if m.out != nil || m.dir == "" {
		return m.out != nil
	}
	path, start := m.newPath(nodePrefix), append(memoryHeader(), m.latest.line()...)
	err := atomicfile.MkdirAll(m.dir)
	if err == nil {
		err = atomicfile.Create(path, atomicfile.Bytes(start))
	}
	if err == nil {
		m.out, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	}
	if m.size = int64(len(start)); err != nil {
		m.fail(err)
	}
	return err == nil
}

// begin says whose entries follow, unless that is said already.
func (m *memory) begin(s source) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.latest.Source == nil {
		m.write(record{Source: &s})
	}
}

// add writes a record, which from then on outlasts the process. It outlasts a power cut after the next flush.
func (m *memory) add(r record) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.write(r)
}

func (m *memory) write(r record) {
	if r.Source != nil {
		m.latest.Source = r.Source
	}
	if r.Progress != nil {
		m.latest.Progress, m.latest.Entries = r.Progress, r.Entries
	}
	if m.out == nil {
		return
	}
	n, err := m.out.Write(r.line())
	if m.size, m.unsynced = m.size+int64(n), true; err != nil {
		m.fail(err)
	}
}

// fail gives up on the file, and marks it so that no later start takes it for complete. It needs the lock.
func (m *memory) fail(cause error) {
	if m.out != nil {
		path := m.out.Name()
		if os.Rename(path, path+gapSuffix) == nil {
			path += gapSuffix
		}
		_ = m.out.Close()
		m.taken[path], m.out = m.size, nil
	}
	if !m.failing {
		m.log.Warn("cannot keep the removals in data_dir, so this node forgets them when it stops, and cannot "+
			"write them back after a restore; give it a folder that it can write to", "error", cause)
	}
	m.failing = true
}

// addCommand leaves a command's removals for the next start of the node that uses the same folder, since
// none may be running. Where no node has, there is nobody to leave them for.
func (m *memory) addCommand(s source, entries []revocation.Entry) {
	if _, err := os.Stat(m.dir); err != nil || len(entries) == 0 {
		return
	}
	data := append(memoryHeader(), record{Source: &s, Entries: EncodeEntries(entries)}.line()...)
	if err := atomicfile.Create(m.newPath(commandPrefix), atomicfile.Bytes(data)); err != nil {
		m.log.Error("the removal is in the store, but cannot be noted in data_dir; only running nodes keep it "+
			"through a restore", "error", err)
	}
}
