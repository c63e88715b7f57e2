package jwtutil

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/wonlycloud/ams/internal/util/bounded"
	"github.com/wonlycloud/ams/revocation"
)

// Every error of Check wraps one of these, and none quotes the token.
var (
	// ErrInvalid is a token that is malformed, forged, or not meant for this service.
	ErrInvalid = errors.New("token is invalid")
	// ErrUnknownKey is a token of a key that is not listed or is retired. It wraps ErrInvalid.
	ErrUnknownKey = fmt.Errorf("%w: its key is unknown or retired", ErrInvalid)
	// ErrExpired is a genuine token whose time is over.
	ErrExpired = errors.New("token has expired")
	// ErrRevoked is a genuine token that was deleted, alone or with others.
	ErrRevoked = errors.New("token was deleted")

	errOtherStore = fmt.Errorf("%w, or may have been: the store that would know is gone; ask for a new one", ErrRevoked)
	errPruned     = fmt.Errorf("%w by the store's clock", ErrExpired)
)

const (
	maxTokenBytes = 8 << 10
	// cachedTokens bounds the cache of checked signatures, at about 20 MB.
	cachedTokens = 1 << 16
)

// Checker is the one verification path. Its exported fields must not change after
// the first Check; it is safe for concurrent use.
type Checker struct {
	// Issuer and Audience must match exactly; empty ones match no token.
	Issuer, Audience string
	// Leeway allows for clocks that differ, up to revocation.MaxLeeway. A shared
	// token gets none at its end: it must not outlast its grant.
	Leeway time.Duration
	// Revoked may be nil, and deleted tokens then pass until they expire.
	Revoked *revocation.List

	once sync.Once
	// seen is keyed by the SHA-256 of the whole token, signature included. It holds
	// only what follows from the token's bytes, never a verdict.
	seen *bounded.Cache[[sha256.Size]byte, *signed]
}

// Check verifies a token against the keys and the revocations at now.
//
// If the signature, issuer and audience were good, the claims are returned even with an
// error, so that a caller can tell whose token has ended. Such claims must not let anyone in.
func (c *Checker) Check(token string, keys Ring, now time.Time) (Claims, error) {
	s, err := c.signed(token, keys)
	if err != nil {
		return Claims{}, err
	}
	if key := keys.find(s.kid); key == nil || key.Retired(now) {
		return Claims{}, ErrUnknownKey
	}
	if err := c.checkTimes(s, now); err != nil {
		return s.claims, err
	}
	if c.Revoked != nil {
		err = s.claims.endedIn(c.Revoked)
	}
	return s.claims, err
}

// RevokedIn reports whether an entry of the list covers the token, or the token is outside the list's scope.
func (c Claims) RevokedIn(list *revocation.List) bool { return c.endedIn(list) != nil }

func (c *Claims) endedIn(list *revocation.List) error {
	if c.coveredBy(list) {
		return ErrRevoked
	}
	switch scope := list.Scope(); {
	case scope == nil:
	case !scope.Includes(c.Store, c.IssuedAt):
		return errOtherStore
	case revocation.KeepUntil(time.Unix(c.ExpiresAt, 0)) <= scope.Pruned:
		return errPruned
	}
	return nil
}

func (c *Claims) coveredBy(list *revocation.List) bool {
	if list.Has(revocation.Token, c.ID) || list.Epoch(revocation.User, c.Username) > c.Epoch {
		return true
	}
	if c.Grant == "" {
		return false
	}
	return list.Has(revocation.Grant, c.Grant) || list.Epoch(revocation.Lists, revocation.AllLists) > c.ListsEpoch
}

func (c *Checker) checkTimes(s *signed, now time.Time) error {
	leeway := min(max(c.Leeway, 0), revocation.MaxLeeway)
	exp := time.Unix(s.claims.ExpiresAt, 0)
	end := exp
	if s.claims.Grant == "" {
		end = exp.Add(leeway)
	}
	switch {
	case !now.Before(end):
		return fmt.Errorf("%w: at %s", ErrExpired, exp.UTC().Format(time.RFC3339))
	case s.notBefore > now.Add(leeway).Unix():
		return invalid("it is not valid yet (nbf)")
	case s.claims.IssuedAt > now.Add(revocation.MaxLeeway).Unix():
		return invalid("it was issued in the future (iat); check the clocks")
	case s.claims.ExpiresAt > now.Add(revocation.MaxTTL+revocation.MaxLeeway).Unix():
		// It would outlive the entry that revokes its user.
		return invalid("it lives longer than 30 days (exp)")
	}
	return nil
}

func (c *Checker) signed(token string, keys Ring) (*signed, error) {
	if len(token) > maxTokenBytes {
		return nil, errTooLong
	}
	sum := sha256.Sum256([]byte(token))
	c.once.Do(func() { c.seen = bounded.NewCache[[sha256.Size]byte, *signed](cachedTokens) })
	if s, ok := c.seen.Get(sum); ok {
		return s, nil
	}
	s, err := parse(token, keys, c.Issuer, c.Audience)
	if err == nil {
		c.seen.Put(sum, s)
	}
	return s, err
}
