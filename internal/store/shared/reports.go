package shared

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/protocol/report"
)

// ReportName returns the Cache key of a node's report, given the node's name in the roster.
func ReportName(node string) string { return "report:" + node }

// Publish stores this node's report, which expires after the same time as a listing in the roster. It does
// nothing while the node is not following the server, since the server may be waiting for a restore.
func (b *Backend) Publish(ctx context.Context, r report.Node) (stored bool) {
	data, err := json.Marshal(r)
	if err != nil || !b.following.Load() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	return b.server().Save(ctx, ReportName(*b.name.Load()), data, lapseAfter) == nil
}

// Listed is a node in the roster.
type Listed struct {
	ID string
	// KeysTag is the same on nodes that publish the same keys.
	KeysTag string
	// Report is nil for a node that has only just started, or is of an earlier release.
	Report *report.Node
}

// RunningNodes reads the roster and the reports of a server, and changes nothing.
func RunningNodes(ctx context.Context, server Server) (nodes []Listed, err error) {
	peers, err := server.Peers(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(peers)) {
		data, err := server.Load(ctx, ReportName(name))
		if err != nil {
			return nil, err
		}
		id, _, _ := strings.Cut(name, ".")
		node := Listed{ID: id, KeysTag: peers[name].Keys}
		if json.Unmarshal(data, &node.Report) != nil {
			node.Report = nil
		}
		// A report expires by the server's clock, so this machine's clock is used only for a node without a report.
		if node.Report != nil || !peers[name].lapsed(time.Now()) {
			nodes = append(nodes, node)
		}
	}
	return nodes, nil
}
