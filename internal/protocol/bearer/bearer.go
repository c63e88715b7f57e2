// Package bearer holds the HTTP side of a Bearer token (RFC 6750), for forward auth and
// for the verifier's middleware.
package bearer

import (
	"errors"
	"net/http"
	"strings"

	"github.com/wonlycloud/ams/jwtutil"
)

// ErrMissing is a request without exactly one Bearer token.
var ErrMissing = errors.New(`the request needs one header "Authorization: Bearer TOKEN"`)

// Token returns the token of an Authorization header, or ErrMissing.
func Token(authorization string) (string, error) {
	scheme, token, _ := strings.Cut(authorization, " ")
	if token = strings.TrimSpace(token); token == "" || !strings.EqualFold(scheme, "Bearer") {
		return "", ErrMissing
	}
	return token, nil
}

// FromHeaders is Token for all of a request's Authorization headers, of which there must be one.
func FromHeaders[Text string | []byte](headers []Text) (string, error) {
	if len(headers) != 1 {
		return "", ErrMissing
	}
	return Token(string(headers[0]))
}

// Refusal returns the status for an error of a check, and the WWW-Authenticate header if
// that status has one. An error that is no verdict on the token is a 503.
func Refusal(err error) (status int, challenge string) {
	switch {
	case errors.Is(err, ErrMissing):
		return http.StatusUnauthorized, `Bearer realm="ams"`
	case errors.Is(err, jwtutil.ErrInvalid), errors.Is(err, jwtutil.ErrExpired), errors.Is(err, jwtutil.ErrRevoked):
		return http.StatusUnauthorized, `Bearer realm="ams", error="invalid_token"`
	case errors.Is(err, jwtutil.ErrForbidden):
		return http.StatusForbidden, `Bearer realm="ams", error="insufficient_scope"`
	}
	return http.StatusServiceUnavailable, ""
}
