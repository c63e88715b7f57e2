package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/metrics"
	"github.com/wonlycloud/ams/internal/node"
	"github.com/wonlycloud/ams/internal/util/heapfloor"
	"github.com/wonlycloud/ams/verifier"
)

// daemon runs fn with a buffered log and metrics. Its context ends at SIGTERM or SIGINT.
func daemon(cmd *cobra.Command, fn func(context.Context, *logging.Log, *metrics.Registry) error) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not end the service
	heapfloor.Start()
	buffer := logging.NewBuffer(cmd.ErrOrStderr())
	defer buffer.Close()
	registry := metrics.New()
	registry.Counter("ams_log_lines_dropped_total", "Log and audit lines lost to a stalled output.", buffer.Dropped)
	log := logging.New(buffer)
	defer log.SummariseRefusals()
	registry.Counter("ams_refusals_omitted_total",
		"Refusals that got no audit line, since there were too many like them.", log.OmittedRefusals)
	return fn(ctx, log, registry)
}

func hangups() <-chan os.Signal {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGHUP)
	return signals
}

func serveCommand() *cobra.Command {
	var dev bool
	cmd := command("serve", "Run the service", 0, 0, func(cmd *cobra.Command, _ []string) error {
		reload := hangups()
		settings, err := loadSettings(cmd)
		if err != nil {
			return err
		}
		return daemon(cmd, func(ctx context.Context, log *logging.Log, registry *metrics.Registry) error {
			stops := make(chan os.Signal, 2)
			signal.Notify(stops, syscall.SIGTERM, os.Interrupt)
			return node.Serve(ctx, node.Options{
				Settings: settings,
				Log:      log,
				Metrics:  registry,
				Reload:   reload,
				Stops:    stops,
				Version:  buildVersion(),
				Dev:      dev,
				Out:      cmd.OutOrStdout(),
				Now:      time.Now,
			})
		})
	})
	cmd.Flags().BoolVar(&dev, "dev", false, "on loopback only, add a throwaway user and print a curl line for them")
	return cmd
}

func agentCommand() *cobra.Command {
	agent := node.Agent{Verifier: verifier.Config{MaxStaleness: 5 * time.Minute}}
	cmd := command("agent", "Answer forward auth from memory, beside a service and without a private key", 0, 0,
		func(cmd *cobra.Command, _ []string) error {
			agent.Reload = hangups()
			return daemon(cmd, agent.Run)
		})
	cmd.Long = cmd.Short + ".\n" +
		"It signs in to the feed with AMS_SERVICE_NAME, and AMS_SERVICE_SECRET or AMS_SERVICE_SECRET_FILE."
	flags := cmd.Flags()
	flags.StringVar(&agent.Upstream, "upstream", "", "the `URL` of AMS's internal listener")
	flags.StringVar(&agent.Listen, "listen", "127.0.0.1:10202", "the `address` to listen on")
	flags.StringVar(&agent.Verifier.Issuer, "issuer", "", "AMS's token.issuer")
	flags.StringVar(&agent.Verifier.Audience, "audience", "", "AMS's token.audience")
	flags.Var((*duration)(&agent.Verifier.Leeway), "leeway", "accept a plain token for this long after its expiry")
	flags.Var((*duration)(&agent.Verifier.MaxStaleness), "max-staleness",
		"answer 503 after this long without word from AMS")
	flags.BoolVar(&agent.Verifier.InsecureIgnoreStaleness, "insecure-ignore-staleness", false,
		"go on without AMS for ever, and so miss deletions")
	flags.StringVar(&agent.Verifier.StateFile, "state-file", "",
		"keep the state in this `file`, and start from it while AMS is away")
	flags.StringVar(&agent.CAFile, "ca-file", "", "trust only the authorities in this PEM `file` for --upstream")
	flags.BoolVar(&agent.AllowPlaintext, "allow-plaintext", false,
		"listen beyond loopback, though the agent has no TLS")
	for _, name := range []string{"upstream", "issuer", "audience"} {
		_ = cmd.MarkFlagRequired(name)
	}
	return cmd
}
