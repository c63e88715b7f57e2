package shared

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
)

const (
	renewEvery = 5 * time.Second
	lapseAfter = 3 * renewEvery
	// courtesy is as long as the roster may hold up a reload or a shutdown.
	courtesy = 200 * time.Millisecond
)

// A node's name in the roster is "ID.RUN.PROCESS". The ID is kept in data_dir, and RUN stands for the run of
// the server to which the node has written back. So a node that is listed only because a backup of
// the roster names it is not taken to be back. Nodes of earlier releases have an ID alone.

func runTag(found Opened) string {
	sum := sha256.Sum256([]byte(found.Origin + " " + found.Run))
	return hex.EncodeToString(sum[:6])
}

func (p Peer) lapsed(now time.Time) bool { return now.Sub(time.Unix(p.Renewed, 0)) > lapseAfter }

// nodeIDs returns the IDs in a roster, in order and without one's own.
func nodeIDs(roster map[string]Peer, own string) (ids []string) {
	for name := range roster {
		if id, _, _ := strings.Cut(name, "."); id != own {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// isBack reports whether a node has written back to the server that was found.
func isBack(roster map[string]Peer, id string, found Opened) bool {
	for name := range roster {
		if name == id || strings.HasPrefix(name, id+"."+runTag(found)+".") {
			return true
		}
	}
	return false
}

// arrive lists this node on a server to which it has written back what it has.
func (b *Backend) arrive(ctx context.Context, found Opened) {
	name := b.seen.Node + "." + runTag(found) + "." + b.process
	before := *b.name.Swap(&name)
	b.join(ctx, found.Origin, false, Timeout)
	if before != "" && before != name {
		_ = b.server().Unlist(ctx, before) // on failure the name lapses
	}
}

// join lists this node. A server that refuses writes can still be followed, and the next renewal tries again.
func (b *Backend) join(ctx context.Context, origin string, anew bool, patience time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if b.options.Node && b.server().Renew(ctx, *b.name.Load(), *b.keys.Load(), b.ledger.Shared(), anew) == nil {
		_ = b.server().Write(ctx, b.writeOf(origin, store.Batch{})) // which makes the others look at once
	}
}

func (b *Backend) leave() {
	if b.options.Node && b.following.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), courtesy)
		defer cancel()
		_ = b.server().Unlist(ctx, *b.name.Load()) // on failure the name lapses
	}
}

// Announce tells the other nodes which keys this one publishes. A change to a set that no running node
// has makes that the newest, even if it is a return to an earlier one. A restart does not.
func (b *Backend) Announce(keys string) {
	b.ledger.Published(keys)
	if before := *b.keys.Swap(&keys); before != keys && b.following.Load() {
		b.join(context.Background(), b.origin(), before != "" && !b.ledger.Running(keys), courtesy)
	}
}

// hearPeers takes the roster, and renews this node's place when that is due.
func (b *Backend) hearPeers(ctx context.Context, peers map[string]Peer) {
	own, since := *b.name.Load(), time.Since(b.renewed)
	if b.options.Node && (since > renewEvery || (since > time.Second && peers[own].Keys != *b.keys.Load())) {
		b.renew(ctx, own, peers)
	}
	if maps.Equal(peers, b.seen.roster) {
		return
	}
	sets := ledger.KeySets{}
	var older int32
	for name, p := range peers {
		if !strings.Contains(name, ".") && !p.lapsed(b.ledger.Shared()) {
			older++
		}
		if p.Keys != "" {
			sets[p.Keys] = max(sets[p.Keys], p.KeysSince)
		}
	}
	b.seen.roster = peers
	b.ledger.OlderNodes.Store(older)
	b.ledger.HearKeySets(sets)
}

func (b *Backend) renew(ctx context.Context, own string, peers map[string]Peer) {
	b.renewed = time.Now()
	now := b.ledger.Shared()
	_ = b.server().Renew(ctx, own, *b.keys.Load(), now, false)
	for name, p := range peers {
		if name != own && p.lapsed(now) {
			_ = b.server().Unlist(ctx, name)
		}
	}
	b.claimHome(ctx, b.origin(), b.ledger.State(), b.seen.Home)
}
