// Package keys decides which keys are in force, for a running node and for the commands alike.
//
// Keys come from two places. Package keyfile has those that the settings list, in files or in an ssh-agent.
// Package keyvault has those of key_rotation, sealed in the store. A key that was revoked, on this machine
// or in the store, is in force nowhere.
package keys

import (
	"context"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/keys/keyvault"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
)

// Store keeps the sealed keys, and the revocations of all keys.
type Store interface {
	keyvault.Store
	// RevokeKeys ends keys for good, on every node. It can be repeated.
	RevokeKeys(ctx context.Context, kids []string) error
}

// sources are the inputs that decide which keys are in force.
type sources struct {
	config *settings.Config
	// listed is as keyfile.Load returns it.
	listed jwtutil.Ring
	// sealed is nil without key_rotation.
	sealed *keyvault.Vault
	// revoked reports whether the store has revoked a key.
	revoked func(kid string) bool
}

// inForce is the one source of the JWKS, of "keys list" and "keys export", and of every check of a token.
// Sealed keys start and retire by earliest, the earlier of this machine's clock and the store's.
func (s sources) inForce(now, earliest time.Time) jwtutil.Ring {
	if s.sealed == nil {
		return s.unrevoked(s.listed)
	}
	return s.unrevoked(s.sealed.Ring(s.vaultSettings(), now, earliest))
}

func (s sources) vaultSettings() keyvault.Settings {
	return keyvault.Settings{Config: s.config, Listed: s.unrevoked(s.listed)}
}

func (s sources) unrevoked(ring jwtutil.Ring) jwtutil.Ring {
	return slices.DeleteFunc(slices.Clone(ring), func(k jwtutil.Key) bool {
		return keyfile.IsRevoked(k) || s.revoked(k.ID())
	})
}

// Set is a node's keys, and how far they can be relied on.
type Set struct {
	Keys jwtutil.Ring
	// Private has the private halves of those keys, including keys that no longer sign. It may have more keys.
	Private jwtutil.Ring
	// Incomplete says that other nodes may have a key which this one lacks.
	Incomplete bool
	// Missing is set while such a key is due to sign. The node is then not ready.
	Missing error
	// Unknown is set while the node cannot tell which keys are valid. It then answers nothing.
	Unknown error
}

// same reports whether a node would do the same with either set.
func (s Set) same(other Set) bool {
	sameKey := func(a, b jwtutil.Key) bool {
		sameTimes := a.SignFrom.Equal(b.SignFrom) && a.RetireAt.Equal(b.RetireAt)
		return a.ID() == b.ID() && a.CanSign() == b.CanSign() && sameTimes
	}
	return s.Incomplete == other.Incomplete &&
		(s.Missing == nil) == (other.Missing == nil) &&
		(s.Unknown == nil) == (other.Unknown == nil) &&
		slices.EqualFunc(s.Keys, other.Keys, sameKey)
}
