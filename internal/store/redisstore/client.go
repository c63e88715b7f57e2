package redisstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/wonlycloud/ams/internal/store/shared"
)

const (
	ioTimeout = shared.Timeout
	poolSize  = 64
	// tlsIdleTime is below the least timeout that Redis can have. Under TLS, go-redis cannot see
	// that Redis has closed an idle connection before it sends a command into it.
	tlsIdleTime = 900 * time.Millisecond
)

// Options say how to reach Redis.
type Options struct {
	// URL is redis://, rediss:// or unix://. With a master_name parameter it names Sentinels.
	URL string
	// Password, if set, replaces the URL's password for Redis itself.
	Password string
	// TLS, if set, gives a rediss:// URL its roots and client certificate.
	TLS *tls.Config
	// Prefix starts every key.
	Prefix string
	// MinReplicas must have a write, within ReplicaTimeout, for it to succeed.
	MinReplicas    int
	ReplicaTimeout time.Duration
	// MaxStaleness is the ledger's, within which the replicas are asked several times.
	MaxStaleness time.Duration
}

// go-redis logs to the process's standard error by itself, and only what it also returns.
type quiet struct{}

func (quiet) Printf(context.Context, string, ...any) {}

func init() { redis.SetLogger(quiet{}) }

// ValidateURL refuses a URL that Open could not use, and never quotes a password.
func ValidateURL(text string) error {
	_, _, err := parseURL(text)
	return err
}

func parseURL(text string) (single *redis.Options, failover *redis.FailoverOptions, err error) {
	u, err := url.Parse(text)
	if err != nil || (u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix") {
		return nil, nil, errors.New("must look like redis://HOST:6379/0 or rediss://HOST:6379/0, with any password percent-encoded")
	}
	if u.Query().Has("master_name") {
		failover, err = redis.ParseFailoverURL(text)
	} else {
		single, err = redis.ParseURL(text)
	}
	if err != nil {
		// What follows the colon may be a piece of a password that was not encoded.
		what, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), "redis: "), ":")
		return nil, nil, errors.New(what)
	}
	if failover != nil && (failover.ReplicaOnly || failover.RouteByLatency || failover.RouteRandomly) {
		return nil, nil, errors.New("must not route to replicas, which may lack deletions")
	}
	return single, failover, nil
}

// connection is the way to the master, whichever server that is at the time.
type connection struct {
	options redis.Options
	// sentinels is nil where the URL names the server itself.
	sentinels *sentinels
	current   atomic.Pointer[redis.Client]
}

// connect turns retries off: a write that may have been applied is for its caller to repeat. The
// connection lasts until ctx is done and it is closed.
func connect(ctx context.Context, o Options) (*connection, error) {
	s, f, err := parseURL(o.URL)
	if err != nil {
		return nil, fmt.Errorf("redis.url: %w", err)
	}
	c := &connection{}
	if f != nil {
		if f.DialTimeout = cmp.Or(f.DialTimeout, ioTimeout); f.TLSConfig != nil {
			f.TLSConfig.ServerName = "" // each server is checked against its own address
		}
		s = &redis.Options{
			Addr: f.MasterName, Dialer: c.dialMaster, Username: f.Username, Password: f.Password, AuthEmptyPassword: f.AuthEmptyPassword,
			DB: f.DB, ClientName: f.ClientName, TLSConfig: f.TLSConfig, DisableIdentity: f.DisableIdentity,
			DialTimeout: f.DialTimeout, ReadTimeout: f.ReadTimeout, WriteTimeout: f.WriteTimeout,
			PoolSize: f.PoolSize, PoolTimeout: f.PoolTimeout, MaxActiveConns: f.MaxActiveConns,
			ConnMaxIdleTime: f.ConnMaxIdleTime, ConnMaxLifetime: f.ConnMaxLifetime,
		}
	}
	if s.TLSConfig != nil {
		s.ConnMaxIdleTime = cmp.Or(s.ConnMaxIdleTime, tlsIdleTime)
		if o.TLS != nil {
			s.TLSConfig.RootCAs, s.TLSConfig.Certificates = o.TLS.RootCAs, o.TLS.Certificates
		}
	}
	readTimeout := ioTimeout
	if o.MinReplicas > 0 {
		readTimeout += o.ReplicaTimeout
	}
	s.Password, s.PoolSize = cmp.Or(o.Password, s.Password), cmp.Or(s.PoolSize, poolSize)
	s.DialTimeout, s.ReadTimeout = cmp.Or(s.DialTimeout, ioTimeout), max(s.ReadTimeout, readTimeout)
	s.Protocol, s.MaxRetries, s.DialerRetries, s.PipelinePoolSize, s.ContextTimeoutEnabled = 2, -1, 1, -1, true
	s.MinIdleConns, s.MaintNotificationsConfig = 0, &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	c.options = *s
	c.Reconnect()
	if f != nil {
		c.sentinels = watchSentinels(ctx, f, c.Reconnect)
	}
	return c, nil
}

func (c *connection) dialMaster(ctx context.Context, network, _ string) (net.Conn, error) {
	address, err := c.sentinels.master(ctx)
	if err != nil {
		return nil, err
	}
	dialer := &net.Dialer{Timeout: c.options.DialTimeout}
	if c.options.TLSConfig == nil {
		return dialer.DialContext(ctx, network, address)
	}
	return (&tls.Dialer{NetDialer: dialer, Config: c.options.TLSConfig}).DialContext(ctx, network, address)
}

func (c *connection) client() *redis.Client { return c.current.Load() }

func (c *connection) newClient() *redis.Client {
	options := c.options
	return redis.NewClient(&options)
}

// Reconnect implements shared.Link.
func (c *connection) Reconnect() {
	if old := c.current.Swap(c.newClient()); old != nil {
		_ = old.Close()
	}
}

func (c *connection) close() {
	if c.sentinels != nil {
		c.sentinels.running.Wait()
	}
	_ = c.client().Close() // it may be closed already
}
