package shared

import (
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging/pseudonym"
)

// source is the store that some removals were seen in. It changes seldom.
type source struct {
	Origin    string         `json:"origin"`
	Address   string         `json:"address"`
	Home      string         `json:"home"`
	AuditKeys pseudonym.Keys `json:"audit_keys"`
	Stores    []string       `json:"stores"`
	// Settled is the highest State.Settled that was seen.
	Settled int64 `json:"settled"`
	// Heard is a time, in the store's Unix microseconds, at which it was in use.
	Heard int64 `json:"heard"`
	// Node is this node's ID, which a command lacks, and Peers are those of the other running nodes.
	Node  string   `json:"node,omitempty"`
	Peers []string `json:"peers,omitempty"`
}

// belongs reports whether a server holds the same installation's data: the source itself or a copy of it,
// a store into which a backup of it was restored, or a new one that has taken its place at its address.
// The audit keys show the second, since every backup and move carries them along.
func (s *source) belongs(found Opened, address string) bool {
	return s.Origin == found.Origin || s.AuditKeys.Overlaps(found.State.AuditKeys) ||
		(s.Address == address && found.State.Born > s.Heard)
}

func (s *source) sawState(state ledger.State) {
	s.AuditKeys, s.Stores, s.Settled = state.AuditKeys, state.Stores, max(s.Settled, state.Settled)
}

// progress is how far a node has read the log.
type progress struct {
	Last Place `json:"last"`
	// Lists is an item after which no access list was written, so a log that has it has every change to one.
	Lists Place `json:"lists"`
	// At is when Last was read, in the store's Unix seconds.
	At int64 `json:"at"`
}

// history is what this node has seen of the store, in this run or an earlier one. It is what the node
// judges a server by that may have gone back in time.
type history struct {
	source
	progress
	// running says that it is of this run. Without it, gaps says that data_dir may lack some of it.
	running, gaps bool
	// lost says that the server lacked something which this node has seen.
	lost bool

	roster map[string]Peer
	// behind says that more items were waiting at the last read.
	behind bool
	// Since the list was last whole, the server has seemed to be down for some time, and for the rest
	// this node was blind to it.
	down, blind time.Duration
}

// advance takes in what a read brought, and reports whether that changed the source.
func (h *history) advance(news News) (changed bool) {
	for _, item := range news.Items {
		if h.Last, h.At = item.Place, news.Now.Unix(); item.Lists {
			h.Lists = item.Place
		}
		if item.State != nil {
			h.sawState(*item.State)
			changed = true
		}
	}
	if peers := nodeIDs(news.Peers, h.Node); !slices.Equal(peers, h.Peers) {
		h.Peers, changed = peers, true
	}
	if changed {
		h.Heard = news.Now.UnixMicro()
	}
	h.behind = len(news.Items) == ReadSize
	return changed
}

// missed counts an attempt to follow that did not make the list whole.
func (h *history) missed(took time.Duration, down bool) {
	if down && took < maxBlock {
		h.down += took
	} else {
		h.blind += took
	}
}
