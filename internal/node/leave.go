package node

import (
	"context"
	"os"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"
)

// awaitLeaving returns when the ports may close: shutdown_delay after the first signal, at the
// second, or when ctx is done.
func (n *node) awaitLeaving(ctx context.Context, signalled <-chan struct{}, stops <-chan os.Signal) {
	select {
	case <-ctx.Done():
		return
	case <-signalled:
	}
	n.Service.Leaving.Store(true)
	delay := n.settings.Load().ShutdownDelay
	if delay == 0 {
		return
	}
	n.log.Info("no longer ready, and serving until shutdown_delay has passed; a second signal ends the wait",
		"shutdown_delay", delay.String())
	passed := time.After(delay)
	for range 2 {
		select {
		case <-ctx.Done():
			return
		case <-passed:
			return
		case <-stops:
		}
	}
}

// closeWhenLeaving makes each answer of a leaving node the last on its connection. A TCP balancer
// moves no open connection, so its client would be cut off when the ports close.
func (n *node) closeWhenLeaving(app *fiber.App) {
	handle := app.Server().Handler
	app.Server().Handler = func(c *fasthttp.RequestCtx) {
		handle(c)
		if n.Service.Leaving.Load() {
			c.SetConnectionClose()
		}
	}
}
