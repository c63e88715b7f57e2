// Package logging writes the service's JSON log and its audit lines.
package logging

import (
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/wonlycloud/ams/internal/jsontext"
	"github.com/wonlycloud/ams/internal/phone"
)

// Log is a structured logger that also writes audit lines.
type Log struct {
	*slog.Logger
	// Level may be changed at any time. It does not silence audit lines.
	Level *slog.LevelVar

	out io.Writer
}

// New returns a log that writes one JSON object a line to w, which must be safe for concurrent use.
func New(w io.Writer) *Log {
	level := new(slog.LevelVar)
	return &Log{slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level})), level, w}
}

var lines = sync.Pool{New: func() any { return new([]byte) }}

// Audit records a security event, with attributes that are strings, integers or booleans. It
// writes the line that the Logger would, at a fraction of the cost: it runs for every token.
func (l *Log) Audit(event string, attrs ...slog.Attr) {
	buffer, _ := lines.Get().(*[]byte)
	line := time.Now().AppendFormat(append((*buffer)[:0], `{"time":"`...), time.RFC3339Nano)
	line = jsontext.Strings(append(line, `","level":"INFO","msg":"audit"`...), "event", event)
	for _, attr := range attrs {
		if line = jsontext.Name(line, attr.Key); attr.Value.Kind() == slog.KindString {
			line = jsontext.String(line, attr.Value.String())
		} else {
			line = append(line, attr.Value.String()...)
		}
	}
	line = append(line, "}\n"...)
	_, _ = l.out.Write(line) // there is nowhere to report a broken log
	*buffer = line
	lines.Put(buffer)
}

// User is a masked phone number.
func User(username string) slog.Attr { return slog.String("user", phone.Mask(username)) }

// Owner is the masked phone number of a list's owner.
func Owner(username string) slog.Attr { return slog.String("owner", phone.Mask(username)) }

// By says who made a change: a service, the operator, or AMS itself.
func By(actor string) slog.Attr { return slog.String("by", actor) }
