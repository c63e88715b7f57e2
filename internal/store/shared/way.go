package shared

import (
	"context"
	"errors"
	"time"
)

// addressEvery bounds how long a node stays with a server that an address has moved away from, if nobody
// tells that server.
const addressEvery = 10 * time.Second

var errEmptyWay = errors.New("the store at the new address is empty; restore a dump or a backup into it")

// Move changes the way to the store: its address, credentials or certificates. It fails, and closes the new
// way, unless that works and leads to this installation's data. An empty store will do once the old one is gone.
func (b *Backend) Move(ctx context.Context, next Server) error {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	found, err := next.Peek(ctx)
	switch known := b.source.Load(); {
	case err != nil, known.Origin == "":
	case found.Origin == "" && b.following.Load():
		err = errEmptyWay
	case found.Origin != "" && !known.belongs(found, next.Address()):
		err = errUnrelated
	}
	if err != nil {
		next.Close()
		return err
	}
	if unused := b.nextWay.Swap(&next); unused != nil {
		(*unused).Close()
	}
	return nil
}

// takeNextWay puts in use what Move has left, between two steps of following.
func (b *Backend) takeNextWay(ctx context.Context) {
	next := b.nextWay.Swap(nil)
	if next == nil {
		return
	}
	if b.following.Load() {
		// The old server is still up, and may go on taking removals from other nodes.
		b.seen.blind = max(b.seen.blind, b.block()+2*lastMoment)
	}
	old := *b.way.Swap(next)
	b.mustOpen = true
	b.running.Go(func() {
		Sleep(ctx, writeTimeout) // for the requests that use it
		old.Close()
	})
}

// watchAddress drops the connections when the address leads to another server. It asks on a connection of
// its own, so that those which work stay while the server has no room for more or refuses the password.
func (b *Backend) watchAddress(ctx context.Context) {
	for Sleep(ctx, addressEvery); ctx.Err() == nil; Sleep(ctx, addressEvery) {
		attempt, cancel := context.WithTimeout(ctx, Timeout)
		server := b.server()
		if found, err := server.Peek(attempt); err == nil && b.following.Load() && found.Run != *b.run.Load() {
			b.log.Warn(b.options.Name + "'s address leads to another server now; connecting anew")
			server.Reconnect()
		}
		cancel()
	}
}
