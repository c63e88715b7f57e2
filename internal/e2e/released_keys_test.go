//go:build unix

package e2e

import (
	"net/http"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// sealedNodeOf prepares a node of a binary that keeps its keys in the store.
func sealedNodeOf(t *testing.T, program, store string) *node {
	n := newNode(t)
	n.binary, n.issuer = program, "https://ams.example"
	n.configure(store, sealed, noLimits)
	return n
}

// replaceLeakedKey revokes the key that signs, and returns a token of it and one of the next key.
func (n *node) replaceLeakedKey() (leaked, live heldToken) {
	n.t.Helper()
	leaked = n.holdPlain("a token of a revoked key", alice)
	n.rotate("--revoke-current")
	return leaked, n.holdPlain("a token of the key that took its place", alice)
}

func TestReleasedSealedKeysOutlastAnUpgradeAndADowngrade(t *testing.T) {
	t.Parallel()
	eachReleaseWith(t, hasSealedKeys, func(t *testing.T, r *release) {
		eachStoreKind(t, "", r.stores(), func(t *testing.T, store string, _ func()) {
			n := sealedNodeOf(t, r.binary(t), store)
			n.start()
			n.addUsers()
			var dead []heldToken
			for _, program := range []string{binary, r.binary(t), binary} {
				leaked, live := n.replaceLeakedKey()
				dead = append(dead, leaked)
				published := n.jwks()
				n.restartAs(program)
				Equal(t, "the published keys", n.jwks(), published)
				n.says(http.StatusOK, live, n.holdPlain("a new token", alice))
				n.says(http.StatusUnauthorized, dead...)
			}
		})
	})
}

func TestReleasedAndNewNodesShareSealedKeys(t *testing.T) {
	t.Parallel()
	eachReleaseWith(t, hasSealedKeys, func(t *testing.T, r *release) {
		eachStoreKind(t, "", r.sharedStores(), func(t *testing.T, store string, _ func()) {
			old, upgraded := sealedNodeOf(t, r.binary(t), store), sealedNodeOf(t, binary, store)
			old.start()
			old.addUsers()
			upgraded.start()
			for _, pair := range [][2]*node{{old, upgraded}, {upgraded, old}} {
				leaked, live := pair[0].replaceLeakedKey()
				pair[1].comesToSay(http.StatusOK, live)
				pair[1].says(http.StatusUnauthorized, leaked)
				pair[0].says(http.StatusOK, pair[1].holdPlain("the other node's token", alice))
			}
		})
	})
}

// A backup holds no signing key, but it says which are revoked.
func TestReleasedBackupKeepsAKeyRevoked(t *testing.T) {
	t.Parallel()
	eachReleaseWith(t, hasSealedKeys, func(t *testing.T, r *release) {
		old, n := sealedNodeOf(t, r.binary(t), "data_dir: data"), sealedNodeOf(t, binary, "data_dir: data")
		old.configure(noLimits)
		old.start()
		old.addUsers()
		n.write("keys/default.pem", read(t, old.path("keys/default.pem")))
		old.reloaded("ams_reloads_total", func() { old.configure(noLimits, sealed) })
		leaked, _ := old.replaceLeakedKey()
		old.ams("backup", old.path("backup"))

		n.ams("restore", old.path("backup"))
		n.start()
		Contains(t, n.auth(leaked.token, "").body, "key is unknown")
		n.says(http.StatusOK, n.holdPlain("a new token", alice))
	})
}
