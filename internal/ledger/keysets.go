package ledger

import "maps"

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
