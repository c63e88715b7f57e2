package jwtutil

import (
	"encoding/json"
	"errors"
	"slices"
	"time"
)

// ErrNoSigner means that every private key is retired or has not reached its SignFrom.
var ErrNoSigner = errors.New("no key can sign now")

// Ring is a schedule of keys. What it does depends on the time passed in and
// nothing else, so nodes with the same ring switch keys together.
type Ring []Key

// Signer returns the unretired private key with the latest SignFrom that has
// passed. If several have that SignFrom, it returns the last in the ring.
func (r Ring) Signer(now time.Time) (Key, bool) {
	best := -1
	for i := range r {
		k := &r[i]
		if k.CanSign() && !k.Retired(now) && !now.Before(k.SignFrom) &&
			(best < 0 || !k.SignFrom.Before(r[best].SignFrom)) {
			best = i
		}
	}
	if best < 0 {
		return Key{}, false
	}
	return r[best], true
}

// JWKS returns the public keys that are not retired at now, future signers included.
func (r Ring) JWKS(now time.Time) []byte {
	set := keySet{Keys: []jwk{}}
	for _, k := range r {
		if !k.Retired(now) {
			set.Keys = append(set.Keys, k.jwk)
		}
	}
	data, _ := json.Marshal(set) // strings cannot fail to marshal
	return data
}

func (r Ring) find(kid string) *Key {
	if i := slices.IndexFunc(r, func(k Key) bool { return k.ID() == kid }); i >= 0 {
		return &r[i]
	}
	return nil
}
