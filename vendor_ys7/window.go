package vendor_ys7

import (
	"context"
	"errors"
	"sync"
)

const (
	narrowestWindow = 2
	widestWindow    = 32
)

// window limits how many sub-account calls run at once, since a pause cannot stop calls that were
// already sent. The limit grows by one with each answer that arrives while others are queued, which
// doubles it per round trip. It returns to narrowestWindow once no call is running or queued.
type window struct {
	free chan struct{}

	mu    sync.Mutex
	width int
	users int // calls that are running or queued
}

func newWindow() *window {
	w := &window{free: make(chan struct{}, widestWindow), width: narrowestWindow}
	for range w.width {
		w.free <- struct{}{}
	}
	return w
}

// enter waits for a free slot. Unless it fails, leave must follow.
func (w *window) enter(ctx context.Context) error {
	w.mu.Lock()
	w.users++
	w.mu.Unlock()
	select {
	case <-w.free:
		return nil
	case <-ctx.Done():
		w.mu.Lock()
		defer w.mu.Unlock()
		w.dropUser()
		return withheld{errors.New("no turn to call in time")}
	}
}

func (w *window) leave(served bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.free <- struct{}{}
	if served && w.users > w.width && w.width < widestWindow {
		w.width++
		w.free <- struct{}{}
	}
	w.dropUser()
}

func (w *window) dropUser() {
	for w.users--; w.users == 0 && w.width > narrowestWindow; w.width-- {
		<-w.free
	}
}
