package rules

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/jwtutil"
)

// KeyRing is a node's keys, and how far they can be relied on.
type KeyRing struct {
	Keys jwtutil.Ring
	// Private has the private halves of those keys, also of one whose turn is over. It may have more keys.
	Private jwtutil.Ring
	// Incomplete says that other nodes may have a key which this one lacks.
	Incomplete bool
	// Missing is a fault while the turn of such a key has come. The node is then not ready.
	Missing error
	// Unknown is a fault while the node cannot tell which keys still hold. It then answers nothing.
	Unknown error
}

// Same reports whether two rings would do the same.
func (r KeyRing) Same(other KeyRing) bool {
	return r.Incomplete == other.Incomplete && (r.Missing == nil) == (other.Missing == nil) && (r.Unknown == nil) == (other.Unknown == nil) &&
		slices.EqualFunc(r.Keys, other.Keys, func(a, b jwtutil.Key) bool {
			return a.ID() == b.ID() && a.CanSign() == b.CanSign() && a.SignFrom.Equal(b.SignFrom) && a.RetireAt.Equal(b.RetireAt)
		})
}

// WithKeys returns the same policy with other keys.
func (p *Policy) WithKeys(ring KeyRing) *Policy { return &Policy{KeyRing: ring, Settings: p.Settings} }

var (
	errNoSigner = fault.Wrap(fault.Unavailable, "the service has no key that can sign now",
		errors.New(`every private key is retired, revoked or waits for its sign_from; run "ams keys rotate"`))
	errLacksKey = fault.New(fault.Unavailable, "nothing was revoked: this node lacks the token's key, which other nodes may have; try again")
)

// lacksKey reports whether a check failed on a key that this node should know.
func (s *Service) lacksKey(p *Policy, token string, err error) bool {
	if !errors.Is(err, jwtutil.ErrUnknownKey) {
		return false
	}
	kid := jwtutil.KeyID(token)
	if slices.ContainsFunc(p.Keys, func(k jwtutil.Key) bool { return k.ID() == kid }) {
		return false // it is retired
	}
	return p.Incomplete || s.Ledger.Fresh() != nil || s.Ledger.KeysDiffer() ||
		slices.ContainsFunc(s.Ledger.State().Keys, func(sealed ledger.SealedKeys) bool { return slices.Contains(sealed.IDs, kid) })
}

// keyJustRevoked reports whether the store has revoked a token's key, and the policy has yet to follow.
func (s *Service) keyJustRevoked(p *Policy, token string) bool {
	sealed := s.Ledger.State().Keys
	for i := range p.Keys {
		kid := p.Keys[i].ID()
		revoked := s.Ledger.KeyRevoked(kid) ||
			slices.ContainsFunc(sealed, func(keys ledger.SealedKeys) bool { return slices.Contains(keys.Revoked, kid) })
		if revoked && kid == jwtutil.KeyID(token) {
			return true
		}
	}
	return false
}

// publishedKeys is a key set that holds from one retirement to the next.
type publishedKeys struct {
	ledger.Keys
	from time.Time
}

// Keys returns the public keys as published now.
func (s *Service) Keys() ledger.Keys { return s.Policy().Published(s.Now()) }

// Published returns the public keys at a time.
func (p *Policy) Published(now time.Time) ledger.Keys {
	if keys := p.published.Load(); keys != nil && !now.Before(keys.from) && (keys.Until.IsZero() || now.Before(keys.Until)) {
		return keys.Keys
	}
	keys := publishedKeys{Keys: ledger.Keys{JWKS: p.Keys.JWKS(now)}}
	sum := sha256.Sum256(keys.JWKS)
	keys.Tag = hex.EncodeToString(sum[:12])
	for _, k := range p.Keys {
		if k.RetireAt.After(now) && (keys.Until.IsZero() || k.RetireAt.Before(keys.Until)) {
			keys.Until = k.RetireAt
		}
		if k.Retired(now) && k.RetireAt.After(keys.from) {
			keys.from = k.RetireAt
		}
	}
	p.published.Store(&keys)
	return keys.Keys
}
