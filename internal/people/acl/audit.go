package acl

import (
	"log/slog"

	"github.com/wonlycloud/ams/internal/logging"
)

// audit records a change that is stored. Each grant gets a line of its own, since one line for a
// whole list would be longer than journald and Docker keep in one piece.
func (sl *StoredLists) audit(c Change, by string, revoked int) {
	record := func(event string, attrs ...slog.Attr) {
		common := []slog.Attr{logging.Owner(c.Old.Owner), slog.String("resource", c.Old.Resource), logging.By(by)}
		sl.log.Audit(event, append(common, attrs...)...)
	}
	record("list_changed", slog.Int("grants", len(c.Next.Grants)), slog.Int("grants_revoked", revoked))
	for _, was := range c.Old.Grants {
		if _, kept := c.Next.Grant(was.Username); !kept {
			record("grant_removed", was.appendTerms([]slog.Attr{logging.Guest(was.Username)}, "")...)
		}
	}
	for _, g := range c.Next.Grants {
		was, had := c.Old.Grant(g.Username)
		if g == was {
			continue
		}
		attrs := g.appendTerms([]slog.Attr{logging.Guest(g.Username)}, "")
		if had {
			attrs = was.appendTerms(attrs, "old_")
			record("grant_changed", append(attrs, slog.Bool("tokens_revoked", g.ID != was.ID))...)
		} else {
			record("grant_added", attrs...)
		}
	}
}

func (g Grant) appendTerms(attrs []slog.Attr, prefix string) []slog.Attr {
	return append(attrs,
		slog.String(prefix+"attitude", string(g.Attitude)),
		slog.Int64(prefix+"start_time", g.Start),
		slog.Int64(prefix+"expire_time", g.Expire))
}
