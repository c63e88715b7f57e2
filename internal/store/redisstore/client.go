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
	// tlsIdleTime is below the shortest idle timeout that Redis can be set to. Under TLS, go-redis cannot tell
	// that Redis has closed an idle connection until it sends a command.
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
	// A write succeeds only if MinReplicas replicas confirm it within ReplicaTimeout.
	MinReplicas    int
	ReplicaTimeout time.Duration
	// MaxStaleness is the same as the ledger's. A beat waits for the replicas for at most a quarter of it.
	MaxStaleness time.Duration
}

// quiet discards go-redis's own log, which goes to standard error and only repeats the errors that it returns.
type quiet struct{}

func (quiet) Printf(context.Context, string, ...any) {}

func init() { redis.SetLogger(quiet{}) }

// ValidateURL refuses a URL that New could not use, and never quotes a password.
func ValidateURL(text string) error {
	_, _, err := parseURL(text)
	return err
}

func parseURL(text string) (single *redis.Options, failover *redis.FailoverOptions, err error) {
	u, err := url.Parse(text)
	if err != nil || (u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix") {
		return nil, nil, errors.New("must look like redis://HOST:6379/0 or rediss://HOST:6379/0, " +
			"with any password percent-encoded")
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

// connection is a client of the master, whichever server that is at the time.
type connection struct {
	options redis.Options
	// sentinels is nil where the URL names the server itself.
	sentinels *sentinels
	current   atomic.Pointer[redis.Client]
}

// connect returns a connection that never retries: a failed write may have been applied, so only its caller can
// decide to repeat it. To end the connection, cancel ctx and then call close.
func connect(ctx context.Context, o Options) (*connection, error) {
	s, f, err := parseURL(o.URL)
	if err != nil {
		return nil, fmt.Errorf("redis.url: %w", err)
	}
	c := &connection{}
	if f != nil {
		f.DialTimeout = cmp.Or(f.DialTimeout, ioTimeout)
		if f.TLSConfig != nil {
			f.TLSConfig.ServerName = "" // each server is checked against its own address
		}
		s = &redis.Options{
			Addr: f.MasterName, Dialer: c.dialMaster,
			Username: f.Username, Password: f.Password, AuthEmptyPassword: f.AuthEmptyPassword,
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
	s.Password = cmp.Or(o.Password, s.Password)
	s.PoolSize = cmp.Or(s.PoolSize, poolSize)
	s.DialTimeout = cmp.Or(s.DialTimeout, ioTimeout)
	s.ReadTimeout = max(s.ReadTimeout, readTimeout)
	s.Protocol = 2
	s.MaxRetries, s.DialerRetries = -1, 1
	s.PipelinePoolSize = -1
	s.ContextTimeoutEnabled = true
	s.MinIdleConns = 0
	s.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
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
