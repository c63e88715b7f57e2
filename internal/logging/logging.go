// Package logging writes the service's JSON log and its audit lines.
package logging

import (
	"context"
	"io"
	"log/slog"
	"time"

	"github.com/wonlycloud/ams/internal/phone"
)

// Log is a structured logger that also writes audit lines.
type Log struct {
	*slog.Logger
	// Level may be changed at any time. It does not silence audit lines.
	Level *slog.LevelVar
}

// New returns a log that writes one JSON object a line to w.
func New(w io.Writer) *Log {
	level := new(slog.LevelVar)
	return &Log{slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level})), level}
}

// Audit records a security event. It takes no stack trace, unlike the Logger's
// methods, since it runs for every token.
func (l *Log) Audit(event string, attrs ...slog.Attr) {
	record := slog.NewRecord(time.Now(), slog.LevelInfo, "audit", 0)
	record.AddAttrs(slog.String("event", event))
	record.AddAttrs(attrs...)
	_ = l.Handler().Handle(context.Background(), record) // there is nowhere to report a broken log
}

// User is a masked phone number.
func User(username string) slog.Attr { return slog.String("user", phone.Mask(username)) }

// Owner is the masked phone number of a list's owner.
func Owner(username string) slog.Attr { return slog.String("owner", phone.Mask(username)) }

// By says who made a change: a service, the operator, or AMS itself.
func By(actor string) slog.Attr { return slog.String("by", actor) }
