package logging

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	flushDelay = 20 * time.Millisecond
	maxPending = 4 << 20
	closeWait  = time.Second
)

// Buffer takes log lines into memory and writes them from a goroutine of its own, so
// that no request pays for a system call. When the output stalls it drops lines, and
// counts them, rather than keep doors shut.
type Buffer struct {
	out     io.Writer
	dropped atomic.Uint64
	wake    chan struct{}
	stop    chan struct{}
	done    chan struct{}

	mu      sync.Mutex
	pending []byte
}

// NewBuffer starts a buffer in front of out.
func NewBuffer(out io.Writer) *Buffer {
	b := &Buffer{out: out, wake: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{})}
	go b.run()
	return b
}

// Write never blocks on the output, and never fails.
func (b *Buffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.pending)+len(line) > maxPending {
		b.dropped.Add(1)
		return len(line), nil
	}
	if len(b.pending) == 0 {
		select {
		case b.wake <- struct{}{}:
		default:
		}
	}
	b.pending = append(b.pending, line...)
	return len(line), nil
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
		b.mu.Lock()
		spare, b.pending = b.pending, spare[:0]
		b.mu.Unlock()
		if len(spare) > 0 {
			n, _ := b.out.Write(spare)
			b.dropped.Add(uint64(bytes.Count(spare[n:], []byte("\n"))))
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
