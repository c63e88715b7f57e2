package shared

import (
	"context"
	"maps"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
)

const (
	renewEvery = 5 * time.Second
	lapseAfter = 3 * renewEvery
	// peerPatience covers a peer's timeout on the old server, and its next attempt.
	peerPatience = 2 * Timeout
	// courtesy is as long as the roster may hold up a reload or a shutdown.
	courtesy = 200 * time.Millisecond
)

// join lists this node, which must have written back what it has. A server that refuses writes can
// still be followed, and the next renewal tries again.
func (b *Backend) join(ctx context.Context, origin string, anew bool, patience time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if b.options.Node && b.server.Renew(ctx, b.name, *b.keys.Load(), b.ledger.Shared(), anew) == nil {
		_ = b.server.Write(ctx, b.writeOf(origin, store.Batch{})) // which makes the others look at once
	}
}

func (b *Backend) leave() {
	if b.options.Node && b.following.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), courtesy)
		defer cancel()
		_ = b.server.Unlist(ctx, b.name) // on failure the name lapses
	}
}

// Announce tells the other nodes which keys this one publishes. A change to a set that no running node
// has makes that the newest, even if it is a return to an earlier one. A restart does not.
func (b *Backend) Announce(keys string) {
	b.ledger.Published(keys)
	if before := *b.keys.Swap(&keys); before != keys && b.following.Load() {
		b.join(context.Background(), *b.origin.Load(), before != "" && !b.ledger.Running(keys), courtesy)
	}
}

// hearPeers takes the roster, and renews this node's place when that is due.
func (b *Backend) hearPeers(ctx context.Context, peers map[string]Peer) {
	if since := time.Since(b.renewed); b.options.Node && (since > renewEvery || (since > time.Second && peers[b.name].Keys != *b.keys.Load())) {
		b.renewed = time.Now()
		now := b.ledger.Shared()
		_ = b.server.Renew(ctx, b.name, *b.keys.Load(), now, false)
		for name, p := range peers {
			if name != b.name && now.Sub(time.Unix(p.Renewed, 0)) > lapseAfter {
				_ = b.server.Unlist(ctx, name)
			}
		}
	}
	if maps.Equal(peers, b.seen.peers) {
		return
	}
	sets := ledger.KeySets{}
	for _, p := range peers {
		if p.Keys != "" {
			sets[p.Keys] = max(sets[p.Keys], p.KeysSince)
		}
	}
	b.seen.peers = peers
	b.ledger.HearKeySets(sets)
}

// knowsAll reports whether an emptied server, refilled by this node and its peers, has every deletion.
// Whoever acknowledges one has it in memory, so that is so once all of them are back.
func (b *Backend) knowsAll(ctx context.Context) (bool, error) {
	switch h := &b.seen; {
	case h.blind > b.options.MaxStaleness:
		return false, nil // commands, and nodes that it never heard of, have had time to write
	case h.blind <= b.block()+250*time.Millisecond && h.down <= b.options.MaxStaleness:
		return true, nil // it was following until the server went down
	}
	for deadline := time.Now().Add(peerPatience); ; Sleep(ctx, 20*time.Millisecond) {
		back, err := b.server.Peers(ctx)
		all := true
		for name := range b.seen.peers {
			all = all && (name == b.name || back[name] != Peer{})
		}
		if err != nil || all || time.Now().After(deadline) {
			return all && err == nil, err
		}
	}
}
