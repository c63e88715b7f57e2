package node

import (
	"context"
	"slices"

	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/node/admin"
)

// keysOnDisk is what this machine had when some settings were loaded.
type keysOnDisk struct {
	settings *Settings
	// files has the kid of each key file that is not known to be revoked.
	files   map[string]string
	revoked []string
}

// shareRevokedKeys makes the store and this machine each know the revoked keys of the other, so that
// the loss of one brings no key back.
func (n *node) shareRevokedKeys(ctx context.Context, s *Settings) {
	disk, l := &n.keys.disk, n.Service.Ledger
	if disk.settings != s {
		*disk = keysOnDisk{s, keyfile.OnDisk(s.Config), keyfile.Revoked(s.Config)}
	}
	var found []string
	for path, kid := range disk.files {
		if l.KeyRevoked(kid) || slices.Contains(disk.revoked, kid) {
			found = append(found, kid)
			delete(disk.files, path)
		}
	}
	if len(found) > 0 {
		disk.revoked = append(disk.revoked, found...)
		if err := keyfile.Revoke(s.Config, found); err != nil {
			n.log.Error("a revoked key's file is still in place", "error", err)
		}
	}
	if lacking := slices.DeleteFunc(slices.Clone(disk.revoked), l.KeyRevoked); len(lacking) > 0 && l.Fresh() == nil {
		ctx, cancel := context.WithTimeout(ctx, keyWriteTimeout)
		defer cancel()
		// A failure is counted, and the next round tries again.
		_, _ = admin.RevokeKeys(ctx, admin.Local(n.Service, nil), lacking)
	}
}
