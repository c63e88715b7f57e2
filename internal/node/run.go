package node

import (
	"context"
	"net"
	"time"

	"github.com/gofiber/fiber/v2"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/wonlycloud/ams/internal/listener"
	"github.com/wonlycloud/ams/internal/logging"
)

// shutdownTime leaves room to close the store and the log within 10 s of the signal.
const shutdownTime = 8500 * time.Millisecond

// Endpoint is an app on its listener.
type Endpoint struct {
	App      *fiber.App
	Listener net.Listener
}

// outOfFiles returns what a listener calls while it has no room for a connection.
func outOfFiles(log *logging.Log, socket *listener.Listener) func(error) {
	seldom := rate.Sometimes{Interval: time.Minute}
	return func(why error) {
		seldom.Do(func() {
			log.Warn("out of open files, so new connections wait; raise the limit",
				"listen", socket.URL(), "error", why.Error())
		})
	}
}

// Run serves until ctx is done or an endpoint fails, and then waits for the requests in flight.
func Run(ctx context.Context, log *logging.Log, endpoints ...Endpoint) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, e := range endpoints {
		group.Go(func() error { return e.App.Listener(e.Listener) })
		group.Go(func() error {
			<-ctx.Done()
			if err := e.App.ShutdownWithTimeout(shutdownTime); err != nil {
				log.Warn("stopping with requests unfinished", "error", err)
			}
			_ = e.Listener.Close() // in case the app had not taken it over yet
			return nil
		})
	}
	err := group.Wait()
	log.Info("stopped")
	return err
}
