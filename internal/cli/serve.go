package cli

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/wonlycloud/ams/handlers"
	"github.com/wonlycloud/ams/internal/config"
	"github.com/wonlycloud/ams/internal/listener"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/metrics"
	"github.com/wonlycloud/ams/internal/node"
	"github.com/wonlycloud/ams/internal/outbound"
	"github.com/wonlycloud/ams/verifier"
)

// daemon runs fn with a buffered log and metrics. Its context ends at SIGTERM or SIGINT.
func daemon(cmd *cobra.Command, fn func(context.Context, *logging.Log, *metrics.Registry) error) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not end the service
	buffer := logging.NewBuffer(cmd.ErrOrStderr())
	defer buffer.Close()
	registry := metrics.New()
	registry.Counter("ams_log_lines_dropped_total", "Log and audit lines lost to a stalled output.", buffer.Dropped)
	return fn(ctx, logging.New(buffer), registry)
}

func serveCommand() *cobra.Command {
	var dev bool
	cmd := command("serve", "Run the service", 0, 0, func(cmd *cobra.Command, _ []string) error {
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		settings, err := loadSettings(cmd)
		if err != nil {
			return err
		}
		return daemon(cmd, func(ctx context.Context, log *logging.Log, registry *metrics.Registry) error {
			return node.Serve(ctx, node.Options{Settings: settings, Log: log, Metrics: registry, Reload: reload, Dev: dev, Out: cmd.OutOrStdout(), Now: time.Now})
		})
	})
	cmd.Flags().BoolVar(&dev, "dev", false, "on loopback only, add a throwaway user and print a curl line for them")
	return cmd
}

type agentFlags struct {
	upstream, listen, caFile string
	allowPlaintext           bool
	config                   verifier.Config
}

func agentCommand() *cobra.Command {
	f := agentFlags{config: verifier.Config{MaxStaleness: 5 * time.Minute}}
	cmd := command("agent", "Answer forward auth from memory, beside a service and without a private key", 0, 0,
		func(cmd *cobra.Command, _ []string) error { return daemon(cmd, f.run) })
	cmd.Long = cmd.Short + ".\nIt signs in to the feed with AMS_SERVICE_NAME, and AMS_SERVICE_SECRET or AMS_SERVICE_SECRET_FILE."
	flags := cmd.Flags()
	flags.StringVar(&f.upstream, "upstream", "", "the `URL` of AMS's internal listener")
	flags.StringVar(&f.listen, "listen", "127.0.0.1:10202", "the `address` to listen on")
	flags.StringVar(&f.config.Issuer, "issuer", "", "AMS's token.issuer")
	flags.StringVar(&f.config.Audience, "audience", "", "AMS's token.audience")
	flags.Var((*duration)(&f.config.Leeway), "leeway", "accept a plain token for this long after its expiry")
	flags.Var((*duration)(&f.config.MaxStaleness), "max-staleness", "answer 503 after this long without word from AMS")
	flags.BoolVar(&f.config.InsecureIgnoreStaleness, "insecure-ignore-staleness", false, "go on without AMS for ever, and so miss deletions")
	flags.StringVar(&f.caFile, "ca-file", "", "trust only the authorities in this PEM `file` for --upstream")
	flags.BoolVar(&f.allowPlaintext, "allow-plaintext", false, "listen beyond loopback, though the agent has no TLS")
	for _, name := range []string{"upstream", "issuer", "audience"} {
		_ = cmd.MarkFlagRequired(name)
	}
	return cmd
}

func (f *agentFlags) run(ctx context.Context, log *logging.Log, registry *metrics.Registry) error {
	account, warnings, err := config.ServiceAccount()
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		log.Warn(warning)
	}
	if !config.Loopback(f.listen) && !f.allowPlaintext {
		return fmt.Errorf("--listen %s is not a HOST:PORT on loopback, and tokens would cross the network in the clear; add --allow-plaintext if that is meant", f.listen)
	}
	if config.Cleartext(f.upstream) {
		log.Warn("--upstream is not https, so whoever is on the network can read the secret and change the keys")
	}
	f.config.Logger, f.config.HTTPClient = log.Logger, outbound.NewClient()
	if transport, ok := f.config.HTTPClient.Transport.(*http.Transport); ok && f.caFile != "" {
		transport.TLSClientConfig = &tls.Config{}
		if transport.TLSClientConfig.RootCAs, err = node.Roots(config.Files{}, f.caFile); err != nil {
			return fmt.Errorf("--ca-file: %w", err)
		}
	}
	v, err := verifier.Follow(f.upstream, account.Name, account.Secret, f.config)
	if err != nil {
		return err
	}
	defer v.Close()
	registry.Flag("ams_ready", "1 while the agent can answer correctly.", func() bool { return v.Ready() == nil })
	registry.FeedLag(func() (time.Duration, bool) {
		synced := v.Synced()
		return time.Since(synced), !synced.IsZero()
	})
	socket, err := listener.Listen(ctx, f.listen, nil, true)
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	log.Info("serving", "listen", socket.URL())
	return node.Run(ctx, log, node.Endpoint{App: handlers.Agent(v, registry, log), Listener: socket})
}
