package redisstore

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// witnessEvery and maxWitnesses span more items than the stream keeps.
	witnessEvery = 1000
	maxWitnesses = 2 * streamLength / witnessEvery
)

// server is what INFO replication says.
type server struct {
	role string
	// id names a master's history of writes, of which it has offset bytes. A promoted replica
	// takes a new one, and had formerOffset bytes of the former.
	id, formerID         string
	offset, formerOffset int64
	replicas             int64
	// replicated says that it has had a replica lately.
	replicated bool
}

func serverOf(info *redis.InfoCmd) server {
	text := func(name string) string { return info.Item("Replication", name) }
	number := func(name string) int64 {
		n, _ := strconv.ParseInt(text(name), 10, 64)
		return n
	}
	return server{
		role: text("role"), id: text("master_replid"), formerID: text("master_replid2"),
		offset: number("master_repl_offset"), formerOffset: number("second_repl_offset") - 1,
		replicas: number("connected_slaves"), replicated: text("repl_backlog_active") != "0",
	}
}

// history is what this node has seen of Redis, by which it judges a stream that lacks its last
// item. Only the goroutine that follows touches it.
type history struct {
	origin string
	server server
	// last is the last item that was read, and zero before the first load.
	last item
	// witnesses are items after which no list was written, so a stream with one of them has every
	// change to a list. There are several because the oldest get trimmed.
	witnesses    []item
	sinceWitness int
	// peers are the nodes that were running.
	peers map[string]string
	// Since the list was last whole, Redis has seemed to be down for some time, and for the rest
	// this node was blind to it.
	down, blind time.Duration
}

func (h *history) saw(next item) {
	h.last = next
	if h.sinceWitness++; next.lists {
		h.witnesses = nil
	}
	if len(h.witnesses) == 0 || h.sinceWitness == witnessEvery {
		h.witnesses, h.sinceWitness = append(h.witnesses[max(0, len(h.witnesses)-maxWitnesses):], next), 0
	}
}

// missed counts an attempt to follow that did not make the list whole.
func (h *history) missed(took time.Duration, err error) {
	if (errors.Is(err, syscall.ECONNREFUSED) || redis.IsLoadingError(err)) && took < maxBlock {
		h.down += took
	} else {
		h.blind += took
	}
}

// continues reports whether a Redis has every write that this node saw, although the stream is
// trimmed past them.
func (h *history) continues(origin string, s server) bool {
	promoted := h.server.replicated && s.formerID == h.server.id && s.formerOffset >= h.server.offset
	return origin == h.origin && h.server.id != "" && (s.id == h.server.id || promoted)
}

// hasAllLists reports whether the stream still has a witness.
func (b *Backend) hasAllLists(ctx context.Context) (bool, error) {
	for _, witness := range slices.Backward(b.seen.witnesses) {
		found, err := b.client().XRange(ctx, b.key("changes"), witness.id, witness.id).Result()
		if err != nil || witness.among(found) {
			return err == nil, err
		}
	}
	return false, nil
}
