package ledger

import (
	"context"
	"maps"
	"time"

	"github.com/wonlycloud/ams/internal/protocol/fault"
)

// KeySets has the tag of each running node's keys, and when any node first had that set.
//
// While nodes differ, a follower behind a load balancer would be sent another set with each answer.
// So a node leaves a follower a set that is newer than its own, for as long as some node has it.
type KeySets map[string]int64

// HearKeySets notes what the nodes have now. The map must not be changed afterwards.
func (l *Ledger) HearKeySets(sets KeySets) {
	if old := l.keySets.Swap(&sets); !maps.Equal(*old, sets) {
		l.Wake()
	}
}

// KeysDiffer reports whether the running nodes have more than one set.
func (l *Ledger) KeysDiffer() bool { return len(*l.keySets.Load()) > 1 }

// Running reports whether a running node has a set.
func (l *Ledger) Running(tag string) bool { return (*l.keySets.Load())[tag] != 0 }

// Published notes a set that this node has had.
func (l *Ledger) Published(tag string) { l.ownKeySets.Store(tag, true) }

// mayReplace waits, where a follower holds a set that this node has never heard of, until the store
// shows that the node has missed nothing. One that is cut off would hand back a revoked key.
func (l *Ledger) mayReplace(ctx context.Context, held, own string) error {
	if _, had := l.ownKeySets.Load(held); had || held == "" || held == own || l.maxStaleness == 0 {
		return nil
	}
	for asked := time.Now(); time.Since(asked) < 2*time.Second && ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if lag, _ := l.Lag(); lag < time.Since(asked) || l.Running(held) {
			return nil
		}
	}
	return fault.New(fault.Unavailable, "this node is out of touch with the store, and its keys may be older than the follower's")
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
