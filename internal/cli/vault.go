package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/wonlycloud/ams/internal/node/admin"
	"github.com/wonlycloud/ams/internal/settings/config"
	"github.com/wonlycloud/ams/internal/settings/keyfile"
	"github.com/wonlycloud/ams/internal/settings/keyvault"
	"github.com/wonlycloud/ams/jwtutil"
)

// loadRing returns the keys of a node with these settings.
func loadRing(cmd *cobra.Command, c *config.Config) (jwtutil.Ring, error) {
	ring, err := keyfile.Load(c)
	if err == nil && c.KeyRotation.On() && !noStore(c) {
		ring, err = withVault(cmd, c, func(v *keyvault.Vault, s keyvault.Settings) error { return v.Read(cmd.Context(), s) })
	}
	if err == nil && len(ring) == 0 {
		err = keyfile.ErrNoKey
	}
	return ring, err
}

// withVault runs fn on the keys in the store, and returns all keys as they are then.
func withVault(cmd *cobra.Command, c *config.Config, fn func(*keyvault.Vault, keyvault.Settings) error) (ring jwtutil.Ring, err error) {
	s := keyvault.Settings{Config: c}
	if s.Listed, err = keyfile.Load(c); err != nil {
		return nil, err
	}
	err = withStore(cmd, c, func(client *admin.Client) error {
		vault, err := keyvault.Open(client, c.DataDir)
		if err == nil {
			err = fn(vault, s)
		}
		if err == nil {
			ring = vault.Ring(s, time.Now())
		}
		return err
	})
	return ring, err
}

// rotate makes the next key where the settings keep them, and returns all keys as they are then.
func rotate(cmd *cobra.Command, c *config.Config, r keyfile.Rotation) (done keyfile.Rotated, after *config.Config, ring jwtutil.Ring, err error) {
	if !c.KeyRotation.On() {
		if done, err = keyfile.Rotate(c, r, time.Now()); err != nil || done.File == "" {
			return done, nil, nil, err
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
	if r.RevokeCurrent && noStore(c) {
		return done, nil, nil, errNoStore(c)
	}
	ring, err = withVault(cmd, c, func(v *keyvault.Vault, s keyvault.Settings) (err error) {
		if done, err = v.Rotate(cmd.Context(), s, r); err != nil {
			done = keyfile.Rotated{}
		}
		return err
	})
	return done, c, ring, err
}
