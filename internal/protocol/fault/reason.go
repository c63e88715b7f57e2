package fault

import "errors"

type reasoned struct {
	error
	reason string
}

func (r reasoned) Unwrap() error { return r.error }

// Because marks a refusal with the word that the audit gives as its cause. The caller is told
// what they would be of err, so refusals that differ only in this word look the same to them.
func Because(reason string, err error) error { return reasoned{err, reason} }

// ReasonOf returns the word that Because gave an error, or nothing.
func ReasonOf(err error) string {
	r, _ := errors.AsType[reasoned](err)
	return r.reason
}
