package verifier

import (
	"context"
	"net/http"

	"github.com/wonlycloud/ams/internal/protocol/bearer"
)

type claimsKey struct{}

// Require returns middleware that lets in only requests whose Bearer token meets the need.
// The others get 401, 403, or 503 while the verifier is stale.
func (v *Verifier) Require(need Need) func(http.Handler) http.Handler {
	return v.RequireFunc(func(*http.Request) Need { return need })
}

// RequireFunc is Require with a need that depends on the request, such as a resource in its path.
func (v *Verifier) RequireFunc(need func(*http.Request) Need) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			claims, err := v.verifyRequest(r, need(r))
			if err == nil {
				next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), claimsKey{}, claims)))
				return
			}
			status, challenge := bearer.Refusal(err)
			if challenge == "" {
				err = ErrStale // its cause names internal addresses
			} else {
				w.Header().Set("WWW-Authenticate", challenge)
			}
			http.Error(w, err.Error(), status)
		})
	}
}

func (v *Verifier) verifyRequest(r *http.Request, need Need) (Claims, error) {
	token, err := bearer.FromHeaders(r.Header.Values("Authorization"))
	if err != nil {
		return Claims{}, err
	}
	return v.Verify(r.Context(), token, need)
}

// ClaimsFrom returns the claims of the token that Require let in.
func ClaimsFrom(ctx context.Context) (Claims, bool) {
	claims, ok := ctx.Value(claimsKey{}).(Claims)
	return claims, ok
}
