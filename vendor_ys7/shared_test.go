package vendor_ys7_test

import (
	"context"
	"sync"
	"time"
)

// memory is a vendor_ys7.Shared in which nothing lapses.
type memory struct{ values, locks sync.Map }

func (m *memory) Load(_ context.Context, name string) ([]byte, error) {
	stored, _ := m.values.Load(name)
	value, _ := stored.([]byte)
	return value, nil
}

func (m *memory) Save(_ context.Context, name string, value []byte, _ time.Duration) error {
	m.values.Store(name, value)
	return nil
}

func (m *memory) Lock(_ context.Context, name string, _ time.Duration) (func(), error) {
	stored, _ := m.locks.LoadOrStore(name, &sync.Mutex{})
	lock := stored.(*sync.Mutex)
	lock.Lock()
	return lock.Unlock, nil
}
