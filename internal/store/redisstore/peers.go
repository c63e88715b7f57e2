package redisstore

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
)

// Running nodes are listed in a hash, from a random name to when each last renewed it, its keys' tag and
// when that was first seen, which another hash remembers. Whoever
// acknowledges a deletion has it in memory, so an emptied Redis is whole once all of them are back.
const (
	nodesKey   = "nodes"
	keySetsKey = "keysets"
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
	now, pipe, tag := b.ledger.Shared(), b.client().Pipeline(), *b.tag.Load()
	renewScript.Eval(ctx, pipe, []string{b.key(nodesKey), b.key(keySetsKey)}, b.name, now.Unix(), tag, now.UnixMicro())
	for name, text := range listed {
		if name != b.name && now.Sub(parsePeer(text).renewed) > lapseAfter {
			pipe.HDel(ctx, b.key(nodesKey), name)
		}
	}
	return execute(ctx, pipe)
}

var renewScript = redis.NewScript(`
local first = redis.call('HGET', KEYS[2], ARGV[3])
if not first and ARGV[3] ~= '' then
  first = ARGV[4]
  redis.call('HSET', KEYS[2], ARGV[3], first)
end
return redis.call('HSET', KEYS[1], ARGV[1], ARGV[2] .. ' ' .. ARGV[3] .. ' ' .. (first or ''))`)

type peer struct {
	renewed   time.Time
	tag       string
	firstSeen int64
}

func parsePeer(text string) (p peer) {
	var renewed int64
	_, _ = fmt.Sscan(text, &renewed, &p.tag, &p.firstSeen) // a node may have no keys yet
	p.renewed = time.Unix(renewed, 0)
	return p
}

// hearPeers takes the hash of the nodes, and renews this one's place when that is due.
func (b *Backend) hearPeers(ctx context.Context, listed map[string]string) {
	if b.options.Patient && time.Since(b.renewed) > renewEvery {
		b.renewed = time.Now()
		_ = b.renew(ctx, listed) // a Redis that refuses writes can still be followed
	}
	if maps.Equal(listed, b.seen.peers) {
		return
	}
	sets := ledger.KeySets{}
	for _, text := range listed {
		if p := parsePeer(text); p.tag != "" {
			sets[p.tag] = p.firstSeen
		}
	}
	b.seen.peers = listed
	b.ledger.HearKeySets(sets)
}

// Announce tells the other nodes which keys this one publishes. Where that fails, its next renewal does.
func (b *Backend) Announce(tag string) {
	if *b.tag.Swap(&tag) != tag && b.following.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), 200*time.Millisecond)
		defer cancel()
		_ = b.join(ctx, *b.origin.Load())
	}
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
		all := true
		for name := range b.seen.peers {
			all = all && back[name] != ""
		}
		if err != nil || all || time.Now().After(deadline) {
			return all && err == nil, err
		}
	}
}
