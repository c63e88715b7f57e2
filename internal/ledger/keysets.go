package ledger

import (
	"context"
	"maps"
	"time"

	"github.com/wonlycloud/ams/internal/protocol/fault"
)

// KeySets maps the tag of each key set that a running node publishes to the time when a node first published it.
//
// While the nodes' sets differ, a follower behind a load balancer would get another set with each answer. So a
// node does not replace a follower's set that is newer than its own, as long as some node still has that set.
type KeySets map[string]int64

// SetKeySets records the key sets of the running nodes. The map must not be changed afterwards.
func (l *Ledger) SetKeySets(sets KeySets) {
	if old := l.keySets.Swap(&sets); !maps.Equal(*old, sets) {
		l.Wake()
	}
}

// KeysDiffer reports whether the running nodes have more than one set.
func (l *Ledger) KeysDiffer() bool { return len(*l.keySets.Load()) > 1 }

// Running reports whether some running node publishes the key set with this tag.
func (l *Ledger) Running(tag string) bool { return (*l.keySets.Load())[tag] != 0 }

// Published records that this node has published the key set with this tag.
func (l *Ledger) Published(tag string) { l.ownKeySets.Store(tag, true) }

// mayReplace checks that this node may replace the follower's key set. If the node does not know that set, it
// waits until the store confirms that the node is up to date. Otherwise a node that is cut off from the store
// could give the follower a revoked key.
func (l *Ledger) mayReplace(ctx context.Context, held, own string) error {
	if _, had := l.ownKeySets.Load(held); had || held == "" || held == own || l.maxStaleness == 0 {
		return nil
	}
	for asked := time.Now(); time.Since(asked) < 2*time.Second && ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if lag, _ := l.Lag(); lag < time.Since(asked) || l.Running(held) {
			return nil
		}
	}
	return fault.New(fault.Unavailable,
		"this node is out of touch with the store, and its keys may be older than the follower's")
}

func (s KeySets) newer(tag, than string) bool { return s[than] != 0 && s[tag] > s[than] }

// newest reports whether no running node has a newer set.
func (s KeySets) newest(tag string) bool {
	for other := range s {
		if s.newer(other, tag) {
			return false
		}
	}
	return true
}
