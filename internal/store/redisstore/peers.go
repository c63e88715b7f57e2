package redisstore

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
)

// Running nodes are listed in a hash, from a random name to when each last renewed it. Whoever
// acknowledges a deletion has it in memory, so an emptied Redis is whole once all of them are back.
const (
	nodesKey   = "nodes"
	renewEvery = 20 * time.Second
	lapseAfter = 3 * renewEvery
	// peerPatience covers a peer's timeout on the old server, and its next attempt.
	peerPatience = 2 * ioTimeout
)

// join lists this node, which must have written back what it has.
func (b *Backend) join(ctx context.Context, origin string) error {
	if !b.options.Patient {
		return nil
	}
	if err := b.renew(ctx, nil); err != nil {
		return err
	}
	return b.send(ctx, origin, ledger.NewMark(), store.Batch{}, 0) // which makes the others look at once
}

// renew keeps this node listed, and takes those off that have lapsed.
func (b *Backend) renew(ctx context.Context, listed map[string]string) error {
	now, pipe := b.ledger.Shared(), b.client().Pipeline()
	pipe.HSet(ctx, b.key(nodesKey), b.name, now.Unix())
	for name, text := range listed {
		if renewed, _ := strconv.ParseInt(text, 10, 64); name != b.name && now.Sub(time.Unix(renewed, 0)) > lapseAfter {
			pipe.HDel(ctx, b.key(nodesKey), name)
		}
	}
	b.renewed = time.Now()
	return execute(ctx, pipe)
}

func (b *Backend) leave() {
	if b.options.Patient && b.following.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), 200*time.Millisecond)
		defer cancel()
		b.client().HDel(ctx, b.key(nodesKey), b.name) // on failure the name lapses
	}
}

// knowsAll reports whether Redis, refilled by this node and its peers, has every deletion.
func (b *Backend) knowsAll(ctx context.Context) (bool, error) {
	switch h := &b.seen; {
	case h.blind > b.options.MaxStaleness:
		return false, nil // commands, and nodes that it never heard of, have had time to write
	case h.blind <= b.block()+250*time.Millisecond && h.down <= b.options.MaxStaleness:
		return true, nil // it was following until Redis went down
	}
	for deadline := time.Now().Add(peerPatience); ; sleep(ctx, 20*time.Millisecond) {
		back, err := b.client().HGetAll(ctx, b.key(nodesKey)).Result()
		all := !slices.ContainsFunc(b.seen.peers, func(name string) bool { return back[name] == "" })
		if err != nil || all || time.Now().After(deadline) {
			return all && err == nil, err
		}
	}
}
