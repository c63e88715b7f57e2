package shared

import (
	"context"
	"slices"
	"time"
)

const (
	// witnessEvery and maxWitnesses span more items than the log keeps.
	witnessEvery = 1000
	maxWitnesses = 2 * LogLength / witnessEvery
)

// history is what this node has seen of the server, by which it judges a log that lacks its last item.
type history struct {
	origin string
	run    Run
	// last is the last item that was read, and zero before the first load. behind says that more were waiting.
	last   Item
	behind bool
	// witnesses are items after which no list was written, so a log with one of them has every
	// change to a list. There are several because the oldest get trimmed.
	witnesses    []Item
	sinceWitness int
	// peers are the nodes that were running.
	peers map[string]Peer
	// Since the list was last whole, the server has seemed to be down for some time, and for the rest
	// this node was blind to it.
	down, blind time.Duration
}

func (h *history) saw(next Item) {
	h.last = Item{ID: next.ID, Mark: next.Mark}
	if h.sinceWitness++; next.Lists {
		h.witnesses = nil
	}
	if len(h.witnesses) == 0 || h.sinceWitness == witnessEvery {
		h.witnesses, h.sinceWitness = append(h.witnesses[max(0, len(h.witnesses)-maxWitnesses):], h.last), 0
	}
}

// missed counts an attempt to follow that did not make the list whole.
func (h *history) missed(took time.Duration, down bool) {
	if down && took < maxBlock {
		h.down += took
	} else {
		h.blind += took
	}
}

// continues reports whether a server has every write that this node saw, although its log is
// trimmed past them.
func (h *history) continues(found Opened) bool {
	same := found.Run.ID == h.run.ID && found.Run.Offset >= h.run.Offset
	promoted := h.run.Offset > 0 && found.Run.FormerID == h.run.ID && found.Run.FormerOffset >= h.run.Offset
	return found.Origin == h.origin && h.run.ID != "" && (same || promoted)
}

// hasAllLists reports whether the log still has a witness.
func (b *Backend) hasAllLists(ctx context.Context) (bool, error) {
	for _, witness := range slices.Backward(b.seen.witnesses) {
		if has, err := b.server.Has(ctx, witness); err != nil || has {
			return has, err
		}
	}
	return false, nil
}
