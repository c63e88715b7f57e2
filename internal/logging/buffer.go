package logging

import (
	"bytes"
	"io"
	"slices"
	"sync/atomic"
	"time"
)

const (
	flushDelay = 20 * time.Millisecond
	maxPending = 4 << 20
	closeWait  = time.Second
)

// lane is a kind of line. Each has room of its own, so that none can crowd out another.
type lane int

const (
	logLane lane = iota
	tokenLane
	changeLane
	refusalLane
	lanes
)

// room is the bytes that may wait. Changes come in bursts: erasing an owner names every grant.
var room = [lanes]int64{logLane: maxPending, tokenLane: maxPending, changeLane: 8 * maxPending, refusalLane: maxPending / 4}

// Buffer takes log lines into memory and writes them from a goroutine of its own, so
// that no request pays for a system call. When the output stalls it drops lines, and
// counts them, rather than keep doors shut.
type Buffer struct {
	out     io.Writer
	dropped atomic.Uint64
	wake    chan struct{}
	stop    chan struct{}
	done    chan struct{}

	// newest leads back through all that wait. A lock here would be one that every token takes.
	newest atomic.Pointer[waiting]
	used   [lanes]atomic.Int64
}

type waiting struct {
	before *waiting
	in     lane
	line   []byte
}

// NewBuffer starts a buffer in front of out.
func NewBuffer(out io.Writer) *Buffer {
	b := &Buffer{out: out, wake: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{})}
	go b.run()
	return b
}

// Write never blocks on the output, and never fails.
func (b *Buffer) Write(line []byte) (int, error) {
	b.add(logLane, line)
	return len(line), nil
}

func (b *Buffer) add(in lane, line []byte) {
	size := int64(len(line))
	if b.used[in].Add(size) > room[in] {
		b.used[in].Add(-size)
		b.dropped.Add(1)
		return
	}
	w := &waiting{in: in, line: bytes.Clone(line)}
	for added := false; !added; {
		w.before = b.newest.Load()
		added = b.newest.CompareAndSwap(w.before, w)
	}
	if w.before == nil {
		select {
		case b.wake <- struct{}{}:
		default:
		}
	}
}

// take returns the lines that wait, oldest first, in spare if they fit.
func (b *Buffer) take(spare []byte) []byte {
	newest, end := b.newest.Swap(nil), 0
	for w := newest; w != nil; w = w.before {
		end += len(w.line)
	}
	text := slices.Grow(spare[:0], end)[:end]
	for w := newest; w != nil; w = w.before {
		end -= len(w.line)
		copy(text[end:], w.line)
		b.used[w.in].Add(-int64(len(w.line)))
	}
	return text
}

// Dropped counts the lines that were lost to a stalled or failing output.
func (b *Buffer) Dropped() uint64 { return b.dropped.Load() }

func (b *Buffer) run() {
	defer close(b.done)
	var spare []byte
	for stopping := false; !stopping; {
		select {
		case <-b.wake:
			time.Sleep(flushDelay)
		case <-b.stop:
			stopping = true
		}
		if spare = b.take(spare); len(spare) > 0 {
			n, _ := b.out.Write(spare)
			b.dropped.Add(uint64(bytes.Count(spare[n:], []byte("\n"))))
		}
		if cap(spare) > 2*maxPending {
			spare = nil
		}
	}
}

// Close writes what is left, and gives up on a stalled output after a second.
func (b *Buffer) Close() {
	close(b.stop)
	select {
	case <-b.done:
	case <-time.After(closeWait):
	}
}
