package node

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/wonlycloud/ams/handlers"
	"github.com/wonlycloud/ams/internal/listener"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/metrics"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/internal/util/outbound"
	"github.com/wonlycloud/ams/verifier"
)

// Agent is "ams agent": a following verifier behind HTTP. Its fields are the flags, and the SIGHUPs.
type Agent struct {
	Upstream, Listen, CAFile string
	AllowPlaintext           bool
	Verifier                 verifier.Config
	Reload                   <-chan os.Signal
}

// Run serves until ctx is done.
func (a *Agent) Run(ctx context.Context, log *logging.Log, registry *metrics.Registry) error {
	upstream, err := newUpstream(a.CAFile, log)
	if err != nil {
		return err
	}
	if !settings.Loopback(a.Listen) && !a.AllowPlaintext {
		return fmt.Errorf("--listen %s is not a HOST:PORT on loopback, and tokens would cross the network in the clear; "+
			"add --allow-plaintext if that is meant", a.Listen)
	}
	if settings.Cleartext(a.Upstream) {
		log.Warn("--upstream is not https, so whoever is on the network can read the secret and change the keys")
	}
	// The port comes first, so that an agent that is started twice leaves the first one's state file alone.
	socket, err := listener.Listen(ctx, a.Listen, nil, true)
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	socket.ReserveFiles(1, outOfFiles(log, socket))
	a.Verifier.Logger, a.Verifier.HTTPClient = log.Logger, outbound.NewClient()
	a.Verifier.HTTPClient.Transport = upstream
	v, err := verifier.Follow(a.Upstream, upstream.account.Name, upstream.account.Secret, a.Verifier)
	if err != nil {
		_ = socket.Close()
		return err
	}
	defer v.Close()
	registry.Flag("ams_ready", "1 while the agent can answer correctly.", func() bool { return v.Ready() == nil })
	registry.FeedLag(func() (time.Duration, bool) {
		synced := v.Synced()
		return time.Since(synced), !synced.IsZero()
	})
	go func() {
		for range a.Reload {
			upstream.reread(false)
			log.Info("read the files again; a new secret is used as soon as AMS refuses the present one")
		}
	}()
	log.Info("serving", "listen", socket.URL())
	return Run(ctx, log, Endpoint{App: handlers.Agent(v, registry, log), Listener: socket})
}
