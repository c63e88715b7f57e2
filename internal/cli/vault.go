package cli

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/keys/keyvault"
	"github.com/wonlycloud/ams/internal/node/admin"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
)

// reloadPatience is how long a revocation gives the node on this machine to load the next key.
const reloadPatience = 3 * time.Second

// loadRing returns the keys of a node with these settings, less those that this machine or the store has revoked.
func loadRing(cmd *cobra.Command, c *settings.Config) (jwtutil.Ring, error) {
	ring, err := keyfile.Load(c)
	if err != nil {
		return nil, err
	}
	ring = slices.DeleteFunc(ring, keyfile.IsRevoked)
	switch {
	case noStore(c):
	case c.KeyRotation.On():
		ring, err = withVault(cmd, c, func(v *keyvault.Vault, s keyvault.Settings) error { return v.Read(cmd.Context(), s) })
	default:
		// Key files are set up and exported before there is a store to ask.
		if err := withStore(cmd, c, func(client *admin.Client) (err error) {
			ring, err = unrevoked(cmd, c, client, ring)
			return err
		}); err != nil {
			note(cmd, "warning: cannot ask the store whether one of these keys is revoked: %v", err)
		}
		if len(ring) == 0 {
			err = fmt.Errorf("keys: %w", keyfile.ErrRevoked)
		}
	}
	if err == nil && len(ring) == 0 {
		err = keyfile.ErrNoKey
	}
	return ring, err
}

// unrevoked returns a ring of key files without the revoked keys, as far as it can tell.
func unrevoked(cmd *cobra.Command, c *settings.Config, client *admin.Client, ring jwtutil.Ring) (jwtutil.Ring, error) {
	revoked, err := client.RevokedKeys(cmd.Context(), slices.Collect(maps.Keys(keyfile.Files(c))))
	return slices.DeleteFunc(ring, func(k jwtutil.Key) bool {
		return keyfile.IsRevoked(k) || slices.Contains(revoked, k.ID())
	}), err
}

// withVault runs fn on the keys in the store, and returns all keys as they are then.
func withVault(cmd *cobra.Command, c *settings.Config, fn func(*keyvault.Vault, keyvault.Settings) error) (ring jwtutil.Ring, err error) {
	s := keyvault.Settings{Config: c}
	if s.Listed, err = keyfile.Load(c); err != nil {
		return nil, err
	}
	err = withStore(cmd, c, func(client *admin.Client) error {
		if s.Listed, err = unrevoked(cmd, c, client, s.Listed); err != nil {
			return err
		}
		vault := keyvault.Open(client, c)
		if err := fn(vault, s); err != nil {
			return err
		}
		now := time.Now()
		ring = vault.Ring(s, now, now)
		return nil
	})
	return ring, err
}

// revokeInStore tells all nodes of key files that were revoked here. A node on this machine does that itself once
// it has the next key. It goes first, or it would have no signer for a moment.
func revokeInStore(cmd *cobra.Command, c *settings.Config, kids []string) error {
	return withStore(cmd, c, func(client *admin.Client) error {
		mayRun := c.SharedStore() || !client.InProcess()
		for start := time.Now(); mayRun && time.Since(start) < reloadPatience; time.Sleep(50 * time.Millisecond) {
			if revoked, err := client.RevokedKeys(cmd.Context(), kids); err != nil || len(revoked) == len(kids) {
				return err
			}
		}
		_, err := admin.RevokeKeys(cmd.Context(), client, kids)
		return err
	})
}

// rotate makes the next key where the settings keep them, and returns all keys as they are then.
func rotate(cmd *cobra.Command, c *settings.Config, r keyfile.Rotation) (done keyfile.Rotated, after *settings.Config, ring jwtutil.Ring, err error) {
	if !c.KeyRotation.On() {
		if r.DiscardSealed {
			return done, nil, nil, errors.New("--discard-sealed-keys needs key_rotation.seal_secret, to seal the new key with")
		}
		if done, err = keyfile.Rotate(c, r, time.Now()); err != nil || done.File == "" {
			return done, nil, nil, err
		}
		if len(done.Revoked) > 0 && !noStore(c) {
			if err := revokeInStore(cmd, c, done.Revoked); err != nil {
				note(cmd, "warning: the store lacks the revocation until a node on this machine writes it there; "+
					"other nodes trust the key until then, or until they have these settings: %v", err)
			}
		}
		edited, err := loadSettings(cmd)
		if err != nil {
			err = fmt.Errorf("the settings are edited, but the service will not sign with the new key until this is mended:\n%w", err)
		}
		return done, edited.Config, edited.Ring, err
	}
	if !cmd.Flag("lead").Changed {
		r.Lead = c.KeyRotation.Lead
	}
	if (r.RevokeCurrent || r.DiscardSealed) && noStore(c) {
		return done, nil, nil, errNoStore(c)
	}
	ring, err = withVault(cmd, c, func(v *keyvault.Vault, s keyvault.Settings) (err error) {
		done, err = v.Rotate(cmd.Context(), s, r)
		return err
	})
	return done, c, ring, err
}
