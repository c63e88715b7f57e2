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

// window limits the sub-accounts that are fetched at once, since a pause cannot hold back
// calls that are already on their way. It widens by one with each answer that others were
// waiting for, which doubles it per round trip, and is narrow again once nobody uses it.
type window struct {
	free chan struct{}

	mu    sync.Mutex
	width int
	users int // those inside and those waiting
}

func newWindow() *window {
	w := &window{free: make(chan struct{}, widestWindow), width: narrowestWindow}
	for range w.width {
		w.free <- struct{}{}
	}
	return w
}

// enter waits for a place. Unless it fails, leave must follow.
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
