package fault

import "errors"

type reasoned struct {
	error
	reason string
}

func (r reasoned) Unwrap() error { return r.error }

// Because marks a refusal with the word that the audit gives as its cause. The client sees only
// err, so it cannot tell apart refusals that differ only in this word.
func Because(reason string, err error) error { return reasoned{err, reason} }

// ReasonOf returns the word that Because gave an error, or "".
func ReasonOf(err error) string {
	r, _ := errors.AsType[reasoned](err)
	return r.reason
}
