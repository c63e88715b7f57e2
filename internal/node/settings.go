// Package node puts a running service together from its settings, and keeps it in step with them.
package node

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/keys/keyvault"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/internal/store/pgstore"
	"github.com/wonlycloud/ams/internal/store/redisstore"
	"github.com/wonlycloud/ams/internal/util/outbound"
	"github.com/wonlycloud/ams/jwtutil"
)

// Settings are the settings with the files that they name.
type Settings struct {
	*settings.Config
	// Ring is empty before the first start has made a key.
	Ring jwtutil.Ring
	// Certificate is nil without TLS.
	Certificate *tls.Certificate

	// umsRoots is nil without ums.ca_file.
	umsRoots *x509.CertPool
	// needsKey says that a start would make the first key.
	needsKey bool
	// vault is the store's keys as a reload has read them with these settings.
	vault *keyvault.Vault
}

// LoadSettings reads all that a node needs, and changes nothing. Like settings.Load it reports
// every problem at once, and returns what it could read beside them.
func LoadSettings(path string, optional bool, now time.Time) (*Settings, error) {
	return loadSettings(path, optional, now, nil)
}

// loadSettings is LoadSettings for a node that has the keys in force.
func loadSettings(path string, optional bool, now time.Time, inForce jwtutil.Ring) (*Settings, error) {
	c, configErr := settings.Load(path, optional)
	s := &Settings{Config: c}
	var keysErr, certErr, umsErr, storeErr error
	if s.Ring, keysErr = keyfile.Load(c); errors.Is(keysErr, keyfile.ErrNoKey) {
		s.needsKey, keysErr = true, nil
	} else if _, ok := s.Ring.Signer(now); keysErr == nil && !ok && len(s.Ring) > 0 && !c.KeyRotation.On() {
		keysErr = errors.New(`keys: no signer: each key is public only, retired, or waits for its sign_from; ` +
			`add one with "ams keys rotate"`)
		if onlyWithdraws(inForce, s.Ring, now) {
			c.Warn(keysErr.Error())
			keysErr = nil
		}
	}
	s.Certificate, certErr = loadServerCertificate(c, now)
	warnOfProxy(c)
	if c.UMS.CAFile != "" {
		if s.umsRoots, umsErr = Roots(c.Files, c.UMS.CAFile); umsErr != nil {
			umsErr = fmt.Errorf("ums.ca_file: %w", umsErr)
		}
	}
	if c.Redis.URL != "" {
		_, storeErr = redisOptions(c)
	} else if url := c.Postgres.URL; url != "" && url != settings.Refused {
		storeErr = reviewPostgres(c)
	}
	if configErr == nil && keysErr == nil {
		for _, warning := range keyfile.Review(c, s.Ring, now) {
			c.Warn(warning)
		}
	}
	return s, settings.Report(configErr, keysErr, certErr, umsErr, storeErr)
}

// onlyWithdraws reports whether a ring only takes keys away, and keeps one that is still to sign.
// That is the answer to a leak during a rotation, and must hold although no token can be issued.
func onlyWithdraws(inForce, ring jwtutil.Ring, now time.Time) bool {
	isNew := func(k jwtutil.Key) bool {
		return !slices.ContainsFunc(inForce, func(old jwtutil.Key) bool { return old.ID() == k.ID() })
	}
	pending := func(k jwtutil.Key) bool { return k.CanSign() && k.SignFrom.After(now) }
	return len(ring) < len(inForce) && !slices.ContainsFunc(ring, isNew) && slices.ContainsFunc(ring, pending)
}

// ResolvePostgresFiles makes the relative paths in postgres.url start at the folder of the settings.
func ResolvePostgresFiles(c *settings.Config) {
	c.Postgres.URL = pgstore.InFolder(c.Postgres.URL, filepath.Dir(c.Path))
}

func reviewPostgres(c *settings.Config) error {
	ResolvePostgresFiles(c)
	warnings, err := pgstore.ReviewURL(c.Postgres.URL)
	if err != nil {
		return fmt.Errorf("postgres.url: %w", err)
	}
	for _, warning := range warnings {
		c.Warn("postgres.url: " + warning)
	}
	return nil
}

// warnOfProxy names the upstreams whose secrets a proxy would be sent.
func warnOfProxy(c *settings.Config) {
	warn := func(setting, address string) {
		if warning := outbound.ProxyWarning(outbound.NewClient(), address); warning != "" {
			c.Warn(setting + " " + warning)
		}
	}
	warn("ums.url", c.UMS.URL)
	if c.YS7.AppKey != "" {
		warn("ys7.base_url", c.YS7.BaseURL)
		for _, origin := range c.YS7.AreaDomains {
			warn("ys7.area_domains", origin)
		}
	}
}

func redisOptions(c *settings.Config) (redisstore.Options, error) {
	r := c.Redis
	options := redisstore.Options{
		URL: r.URL, Password: r.Password, Prefix: r.Prefix, TLS: &tls.Config{},
		MinReplicas: r.MinReplicas, ReplicaTimeout: r.ReplicaTimeout, MaxStaleness: r.MaxStaleness,
	}
	var urlErr, caErr error
	if err := redisstore.ValidateURL(r.URL); err != nil && r.URL != settings.Refused {
		urlErr = fmt.Errorf("redis.url: %w", err)
	}
	if r.CAFile != "" {
		if options.TLS.RootCAs, caErr = Roots(c.Files, r.CAFile); caErr != nil {
			caErr = fmt.Errorf("redis.ca_file: %w", caErr)
		}
	}
	certificate, _, certErr := loadCertificate(c.Files, "redis", r.CertFile, r.KeyFile)
	if certificate != nil {
		options.TLS.Certificates = []tls.Certificate{*certificate}
	}
	return options, errors.Join(urlErr, caErr, certErr)
}
