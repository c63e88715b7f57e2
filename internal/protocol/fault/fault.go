// Package fault classifies failures, and keeps what a caller is told apart from
// the cause that is logged.
package fault

import (
	"errors"
	"fmt"
)

// Kind is an outcome of the app protocol.
type Kind int

// The outcomes. None is success, and Internal is any error without a Kind.
const (
	None Kind = iota
	BadRequest
	BadUsername
	NeedLogin
	InvalidToken
	TokenGone
	Denied
	Blocked
	Conflict
	TooMany
	Internal
	Vendor
	Unavailable

	// Kinds is the number of outcomes.
	Kinds
)

var names = [Kinds]string{
	"ok", "bad_request", "bad_username", "need_login", "invalid_token", "token_gone",
	"denied", "blocked", "conflict", "too_many", "internal", "vendor", "unavailable",
}

// String is the outcome's label in metrics and logs.
func (k Kind) String() string { return names[k] }

// Error is a failure with a message that is safe to send to the caller.
type Error struct {
	Kind    Kind
	Message string
	Cause   error
}

func (e *Error) Error() string {
	if e.Cause == nil {
		return e.Message
	}
	return e.Message + ": " + e.Cause.Error()
}

func (e *Error) Unwrap() error { return e.Cause }

// New returns a failure whose whole text goes to the caller.
func New(kind Kind, format string, args ...any) error {
	return &Error{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

// Wrap returns a failure whose cause is for the log alone.
func Wrap(kind Kind, message string, cause error) error {
	return &Error{Kind: kind, Message: message, Cause: cause}
}

// KindOf classifies err.
func KindOf(err error) Kind {
	if err == nil {
		return None
	}
	return Of(err).Kind
}

// Of returns the Error in a non-nil err, or an Internal one around it.
func Of(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	return &Error{Kind: Internal, Message: "internal error; the service's log has the cause", Cause: err}
}
