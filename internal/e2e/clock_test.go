//go:build unix

package e2e

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/metrics"
	service "github.com/wonlycloud/ams/internal/node"
	"github.com/wonlycloud/ams/internal/node/admin"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/settings"
)

const day = 24 * time.Hour

// skew is a wrong clock. The binary reads the machine's, so nodes with this one run in the test's process.
type skew struct{ by atomic.Int64 }

func (s *skew) set(by time.Duration) { s.by.Store(int64(by)) }
func (s *skew) now() time.Time       { return time.Now().Add(time.Duration(s.by.Load())) }

func skewed(by time.Duration) *skew {
	s := new(skew)
	s.set(by)
	return s
}

// startSkewed serves until stop is called.
func (n *node) startSkewed(clock *skew) (stop func()) {
	n.t.Helper()
	settings, err := service.LoadSettings(n.path("config.yaml"), false, time.Now())
	Must(n.t, err)
	ctx, cancel := context.WithCancel(n.t.Context())
	p := &process{t: n.t, exited: make(chan struct{})}
	go func() {
		defer close(p.exited)
		if err := service.Serve(ctx, service.Options{Settings: settings, Log: logging.New(&p.log), Metrics: metrics.New(), Now: clock.now}); err != nil {
			p.t.Error(err)
		}
	}()
	stop = sync.OnceFunc(func() {
		n.client.CloseIdleConnections()
		cancel()
		<-p.exited
	})
	n.t.Cleanup(stop)
	n.process = p
	n.awaitLog("serving")
	return stop
}

type skewedCore struct {
	*service.StoredData
	t testing.TB
}

func (n *node) openSkewed(clock *skew) skewedCore {
	c, err := settings.Load(n.path("config.yaml"), false)
	Must(n.t, err)
	core, err := service.OpenStoredData(n.t.Context(), c, logging.New(io.Discard), clock.now, false)
	Must(n.t, err)
	return skewedCore{core, n.t}
}

// backup stores a user, and then writes a backup.
func (c skewedCore) backup(path, username string) {
	_, err := c.Service.Users.Put(c.t.Context(), "test", []users.Input{{Username: username, Secret: new(Secret(username))}}, false)
	Must(c.t, err)
	file, err := os.Create(path)
	Must(c.t, err)
	_, err = admin.Local(c.Service, nil).Backup(c.t.Context(), file, "")
	Must(c.t, errors.Join(err, file.Close()))
}

func TestClockThatIsAheadForAWhileCostsNoToken(t *testing.T) {
	losable(t, func(_ *testing.T, n *node, _ func()) {
		deleted, late, alive := n.token(alice), n.token(alice), n.token(alice)
		n.del(alice, deleted).want(ok)
		n.stop()
		stop := n.startSkewed(skewed(8 * time.Hour))
		n.del(alice, late).want(ok)
		time.Sleep(2 * time.Second) // for the first pruning
		stop()
		n.start()
		n.query(alice, deleted).want(gone)
		n.query(alice, late).want(gone)
		n.query(alice, alive).want(ok)
	})
}

func TestPruningByAWrongClockEndsAllTokensAtWorst(t *testing.T) {
	losable(t, func(t *testing.T, n *node, _ func()) {
		deleted := n.token(alice)
		n.del(alice, deleted).want(ok)
		n.stop()
		clock := skewed(8 * time.Hour)
		core := n.openSkewed(clock)
		Must(t, errors.Join(core.Store.Prune(t.Context(), clock.now()), core.Backend.Close()))
		n.start()
		n.query(alice, deleted).want(gone)
		Eventually(t, "a new token passes", func() bool { return n.query(alice, n.token(alice)).is(ok) })
		n.query(alice, deleted).want(gone)
	})
}

func TestClockThatIsBehindVoidsNoRevocation(t *testing.T) {
	losable(t, func(t *testing.T, n *node, _ func()) {
		n.set(alice, "lock", grant(alice, "read")).want(ok)
		tokens := []string{n.token(bob), n.token(carol), n.addShared(alice, "read", alice, "lock").want(ok).Body.Token}
		n.putUser("13700000000", `"secret_key":"`+Secret("13700000000")+`"`)
		tokens = append(tokens, n.token("13700000000"))
		n.stop()
		stop := n.startSkewed(skewed(-31 * day))
		n.awaitLog("clock is far from the store's")
		Equal(t, "days of skew", time.Duration(n.metric("ams_clock_skew_seconds")*1e9).Round(day), -31*day)
		n.admin(http.MethodPost, "/v1/users/"+bob+"/revoke", "")
		n.putUser(carol, `"secret_key":"s3cret-of-today"`)
		n.admin(http.MethodDelete, "/v1/users/13700000000", "")
		n.set(alice, "lock").want(ok)
		stop()
		core := n.openSkewed(skewed(0))
		Must(t, errors.Join(core.Store.Prune(t.Context(), time.Now()), core.Backend.Close()))
		n.start()
		for _, token := range tokens {
			Contains(t, n.auth(token, "").body, "token was deleted")
		}
		n.query(bob, n.token(bob)).want(ok)
	})
}

func TestNodeFarAheadOfRedisIssuesNothing(t *testing.T) {
	t.Parallel()
	n := startCluster(t, 1, "redis.url: "+StartRedis(t).URL()).nodes[0]
	n.addUsers()
	n.stop()
	clock := skewed(31 * day)
	n.startSkewed(clock)
	n.awaitLog("clock is far from the store's")
	n.awaitReady(http.StatusServiceUnavailable)
	n.add(alice, "read").want(unavailable, "ahead of the store's")
	clock.set(0)
	n.awaitLog("agrees with the store's again")
	n.query(alice, n.token(alice)).want(ok)
}
