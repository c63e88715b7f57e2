package redisstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const (
	ioTimeout = 2 * time.Second
	poolSize  = 64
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
	// MaxStaleness is the ledger's, and sets how often an idle node hears from Redis.
	MaxStaleness time.Duration
	// Patient opens although Redis is out of reach, with a ledger that is stale until it is back.
	Patient bool
}

// go-redis logs to the process's standard error by itself, and only what it also returns.
type quiet struct{}

func (quiet) Printf(context.Context, string, ...any) {}

func init() { redis.SetLogger(quiet{}) }

// CheckURL refuses a URL that Open could not use, and never quotes a password.
func CheckURL(text string) error {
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

// newClient turns retries off: a write that may have been applied is for its caller to repeat.
func newClient(o Options) (*redis.Client, error) {
	single, failover, err := parseURL(o.URL)
	if err != nil {
		return nil, fmt.Errorf("redis.url: %w", err)
	}
	secure := func(fromURL *tls.Config) {
		if fromURL != nil && o.TLS != nil {
			fromURL.RootCAs, fromURL.Certificates = o.TLS.RootCAs, o.TLS.Certificates
		}
	}
	readTimeout := ioTimeout
	if o.MinReplicas > 0 {
		readTimeout += o.ReplicaTimeout
	}
	if f := failover; f != nil {
		secure(f.TLSConfig)
		if f.TLSConfig != nil {
			f.TLSConfig.ServerName = "" // each server is checked against its own address
		}
		f.Password, f.PoolSize = cmp.Or(o.Password, f.Password), cmp.Or(f.PoolSize, poolSize)
		f.DialTimeout, f.ReadTimeout = cmp.Or(f.DialTimeout, ioTimeout), max(f.ReadTimeout, readTimeout)
		f.Protocol, f.MaxRetries, f.DialerRetries, f.PipelinePoolSize, f.ContextTimeoutEnabled = 2, -1, 1, -1, true
		return redis.NewFailoverClient(f), nil
	}
	s := single
	secure(s.TLSConfig)
	s.Password, s.PoolSize = cmp.Or(o.Password, s.Password), cmp.Or(s.PoolSize, poolSize)
	s.DialTimeout, s.ReadTimeout = cmp.Or(s.DialTimeout, ioTimeout), max(s.ReadTimeout, readTimeout)
	s.Protocol, s.MaxRetries, s.DialerRetries, s.PipelinePoolSize, s.ContextTimeoutEnabled = 2, -1, 1, -1, true
	s.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return redis.NewClient(s), nil
}

// warnOfRisks names the settings of Redis that would lose data.
func (b *Backend) warnOfRisks(ctx context.Context) {
	info, err := b.client.InfoMap(ctx).Result()
	if err != nil {
		b.log.Warn("cannot read Redis's settings; check that it has appendonly yes and maxmemory-policy noeviction", "error", err)
		return
	}
	if policy := info["Memory"]["maxmemory_policy"]; strings.HasPrefix(policy, "allkeys") {
		b.log.Warn("Redis's eviction policy can drop deletions, users and lists; set maxmemory-policy noeviction", slog.String("policy", policy))
	}
	if info["Persistence"]["aof_enabled"] != "1" {
		b.log.Warn("Redis has no append-only persistence, so its restart loses recent users and lists; set appendonly yes")
	} else if mode := b.client.ConfigGet(ctx, "appendfsync").Val()["appendfsync"]; mode != "" && mode != "always" {
		b.log.Warn("a power cut can cost Redis its latest writes; set appendfsync always", slog.String("appendfsync", mode))
	}
}
