package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/keys/keyvault"
	"github.com/wonlycloud/ams/internal/node/admin"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/jwtutil"
)

// keys is where the node's keys come from: the settings, and with key_rotation the store too.
type keys struct {
	// mu is held while a policy is made, and never across a call to the store.
	mu sync.Mutex
	// listed are those of the settings in force, less what refused settings have withdrawn.
	listed jwtutil.Ring
	// wanted are listed in refused settings, and refused says that there are such.
	wanted  []keyfile.Wanted
	refused bool
	// sealed is the vault as last read, or nil; sealErr is why it cannot be.
	sealed  *keyvault.Vault
	sealErr error

	// These belong to keepKeys.
	disk    keysOnDisk
	vault   *keyvault.Vault
	problem string
	overdue atomic.Int64
}

// keyWriteTimeout keeps a write that hangs from delaying a revocation.
const keyWriteTimeout = 1500 * time.Millisecond

var errNotRead = errors.New("the sealed keys are not read from the store yet")

// keyRing needs the lock.
func (n *node) keyRing(s *Settings) rules.KeyRing {
	k, now := &n.keys, n.Service.Now()
	listed := n.unrevoked(k.listed)
	ring := rules.KeyRing{Keys: listed, Private: listed, Incomplete: k.refused}
	for _, w := range k.wanted {
		if !w.SignFrom.After(now) && (w.RetireAt.IsZero() || w.RetireAt.After(now)) {
			ring.Missing = fault.Wrap(fault.Unavailable, "a listed key whose turn has come is not loaded; the log says why", w.Cause)
		}
	}
	if !s.KeyRotation.On() {
		return ring
	}
	err := k.sealErr
	if k.sealed == nil && err == nil {
		err = errNotRead
	}
	if err == nil {
		ring.Keys = k.sealed.Ring(keyvault.Settings{Config: s.Config, Listed: listed}, now, n.Service.Ledger.Earliest())
		ring.Private = slices.Concat(listed, k.sealed.Private())
	} else {
		if ring.Incomplete = true; n.Service.Policy() != nil {
			ring.Keys = n.Service.Policy().Keys
		}
		ring.Unknown = fault.Wrap(fault.Unavailable, "this node cannot read the keys in the store; the log says why", err)
	}
	ring.Keys = n.unrevoked(ring.Keys)
	return ring
}

func (n *node) unrevoked(ring jwtutil.Ring) jwtutil.Ring {
	return slices.DeleteFunc(slices.Clone(ring), func(k jwtutil.Key) bool {
		return keyfile.IsRevoked(k) || n.Service.Ledger.KeyRevoked(k.ID())
	})
}

// publishKeys makes a change to where the keys come from, and puts the result in force.
func (n *node) publishKeys(change func(*keys)) {
	n.keys.mu.Lock()
	defer n.keys.mu.Unlock()
	change(&n.keys)
	if p, ring := n.Service.Policy(), n.keyRing(n.settings.Load()); !ring.Same(p.KeyRing) {
		n.setPolicy(p.WithKeys(ring))
	}
}

// setPolicy tells the other nodes of a new key set before any follower can have it.
func (n *node) setPolicy(p *rules.Policy) {
	n.announce(p)
	n.Service.SetPolicy(p)
}

func (n *node) announce(p *rules.Policy) {
	if n.shared != nil {
		n.shared.Announce(p.Published(n.Service.Now()).Tag)
	}
}

func (n *node) vaultSettings() keyvault.Settings {
	n.keys.mu.Lock()
	defer n.keys.mu.Unlock()
	return keyvault.Settings{Config: n.settings.Load().Config, Listed: n.unrevoked(n.keys.listed)}
}

// syncVault reads the store's keys and puts them in force, and then does what is due.
func (n *node) syncVault(ctx context.Context) error {
	c, k := n.vaultSettings(), &n.keys
	if !c.KeyRotation.On() || n.Service.Ledger.State().Version == 0 {
		n.publishKeys(func(*keys) {}) // the time may have come for a wanted key
		return nil
	}
	if k.vault == nil {
		k.vault = keyvault.Open(admin.Local(n.Service, nil), c.Config)
	}
	publish := func(err error) {
		n.publishKeys(func(k *keys) { k.sealed, k.sealErr = k.vault.Snapshot(), err })
		k.overdue.Store(int64(k.vault.Overdue(c, n.Service.Ledger.Earliest(), n.Service.Ledger.Latest())))
	}
	err := k.vault.Read(ctx, c)
	if publish(err); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, keyWriteTimeout)
	defer cancel()
	if err := k.vault.Tend(ctx, c); err != nil {
		return fmt.Errorf("%w: %w", errNotTended, err)
	}
	publish(nil)
	return nil
}

var errNotTended = errors.New("cannot store the next step of the key rotation")

// keepKeys follows the store's keys until ctx is done.
func (n *node) keepKeys(ctx context.Context) {
	for {
		changed := n.Service.Ledger.StateChanged()
		problem := ""
		if err := n.syncVault(ctx); err != nil && ctx.Err() == nil {
			if problem = fault.Of(err).Message; problem != n.keys.problem {
				n.log.Error("the keys in the store need attention", "error", err)
			}
		}
		n.keys.problem = problem
		n.announce(n.Service.Policy())
		n.shareRevokedKeys(ctx, n.settings.Load())
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-time.After(pollEvery):
		}
	}
}

// checkSeal refuses settings whose secret does not open the store's keys.
func (n *node) checkSeal(s *Settings) error {
	if !s.KeyRotation.On() {
		if n.settings.Load().KeyRotation.On() {
			return errors.New("key_rotation: it is gone, and with it the keys of all live tokens; set seal_secret again, or restart to turn it off")
		}
		return nil
	}
	s.vault = keyvault.Open(admin.Local(n.Service, nil), s.Config)
	return s.vault.Read(context.Background(), keyvault.Settings{Config: s.Config})
}

// salvage withdraws the keys that refused settings no longer list.
func (n *node) salvage(old, next *Settings) {
	files := map[string]string{}
	for i, key := range old.Ring {
		files[key.ID()] = keyfile.Schedule(old.Config)[i].File
	}
	n.publishKeys(func(k *keys) {
		k.listed, k.wanted = keyfile.Salvage(k.listed, files, old.Config, next.Config)
		k.refused = true
	})
}

// auditKeys records changes to the published keys and to the signer, whether a reload or the
// schedule made them.
func (n *node) auditKeys(now time.Time) {
	ring := n.Service.Policy().Keys
	signer, _ := ring.Signer(now)
	var published []string
	for _, key := range ring {
		if key.Retired(now) {
			continue
		}
		if published = append(published, key.ID()); !slices.Contains(n.published, key.ID()) {
			n.log.Audit("key_published", slog.String("kid", key.ID()), slog.String("alg", key.Algorithm()))
		}
	}
	for _, kid := range n.published {
		if !slices.Contains(published, kid) {
			n.log.Audit("key_withdrawn", slog.String("kid", kid))
		}
	}
	if signer.ID() != n.signer {
		n.log.Audit("signer_changed", slog.String("kid", signer.ID()))
	}
	n.published, n.signer = published, signer.ID()
}
