package settings

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/wonlycloud/ams/internal/util/textfile"
)

// Load reads a settings file and the environment. A file that is optional and absent gives
// the defaults.
//
// The error lists the problems, one to a line. The Config is never nil: beside an error it
// holds what could be read, so that the caller can look for further problems.
func Load(path string, optional bool) (*Config, error) {
	c := &Config{Path: path, Files: Files{}}
	return c, Report(c.load(optional))
}

// LoadOther is Load for the settings of another service. It ignores this process's environment.
func LoadOther(path string) (*Config, error) {
	c := &Config{Path: path, Files: Files{}, fileOnly: true}
	return c, Report(c.load(false))
}

func (c *Config) load(optional bool) error {
	path := c.Path
	absolute, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	c.Path = absolute
	data, err := c.Files.Read(c.Path)
	if c.Found = err == nil; err != nil && (!optional || !errors.Is(err, fs.ErrNotExist)) {
		return fmt.Errorf("settings file: %w", err)
	}
	if c.Text, c.Format, err = textfile.Decode(data); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return c.parse()
}

// WithText returns the settings that the same file would give with other contents.
func (c *Config) WithText(text string) (*Config, error) {
	next := &Config{Path: c.Path, Text: text, Format: c.Format, Found: true, Files: Files{}}
	return next, next.parse()
}

func (c *Config) parse() error {
	leaves, err := flatten(c.Text)
	if err != nil && leaves == nil {
		return Report(fmt.Errorf("%s: %w", c.Path, err))
	}
	r := newReader(c, leaves)
	for _, s := range r.declare() {
		if r.read(s); c.version > Version {
			return fmt.Errorf("%s has version %d, and this AMS reads version %d; upgrade AMS",
				c.Path, c.version, Version)
		}
	}
	r.checkListeners()
	r.checkKeys()
	r.checkUpstreams()
	r.checkStore()
	r.checkServices()
	r.refuseUnknown()
	r.warnOfDoubts()
	return Report(err, &r.problems)
}

// together refuses one of a pair of settings without the other.
func (r *reader) together(path, value, otherPath, other string) {
	if value == "" && other != "" {
		r.fail(path, "is needed, since %s is set", otherPath)
	} else if value != "" && other == "" {
		r.fail(otherPath, "is needed, since %s is set", path)
	}
}

func (r *reader) checkListeners() {
	c := r.config
	if c.Listen == c.InternalListen && !strings.HasSuffix(c.Listen, ":0") {
		r.fail("internal_listen", "must differ from listen: its routes are not for the open internet")
	}
	r.together("tls.cert_file", c.TLS.CertFile, "tls.key_file", c.TLS.KeyFile)
	for _, l := range [][2]string{{"listen", c.Listen}, {"internal_listen", c.InternalListen}} {
		if !Loopback(l[1]) && c.TLS.CertFile == "" && !c.AllowPlaintext {
			r.fail(l[0], "%s is beyond loopback and there is no TLS; set tls.cert_file and tls.key_file, "+
				"or allow_plaintext: true behind a proxy that has TLS", l[1])
		}
	}
	// A refused entry counts too, since it has been reported already.
	if c.ProxyProtocol && len(r.words("trusted_proxies")) == 0 {
		r.fail("proxy_protocol", "needs trusted_proxies, or every PROXY header would be refused; list the balancers there")
	}
}

func (r *reader) checkKeys() {
	for i, key := range r.config.Keys {
		if key.File == "" {
			r.fail(fmt.Sprintf("keys[%d].file", i), "is needed")
		}
		if !key.RetireAt.IsZero() && !key.RetireAt.After(key.SignFrom) {
			r.fail(fmt.Sprintf("keys[%d].retire_at", i), "must be after sign_from")
		}
	}
	rotation := r.config.KeyRotation
	if rotation.Lead > rotation.Every {
		r.fail("key_rotation.lead", "is %s, and must not be longer than key_rotation.every", rotation.Lead)
	}
	if !rotation.On() && rotation.PreviousSealSecret != "" {
		r.fail("key_rotation.seal_secret", "is needed, since key_rotation.previous_seal_secret is set")
	}
}

func (r *reader) checkUpstreams() {
	c := r.config
	if c.UMS.URL == "" {
		c.UMS.CAFile = "" // so that it is not read
	} else if c.UMS.CAFile != "" {
		r.checkFile("ums.ca_file", c.UMS.CAFile)
		if !strings.HasPrefix(strings.ToLower(c.UMS.URL), "https://") {
			r.fail("ums.url", "must start with https:// to use ums.ca_file")
		}
	}
	r.together("ys7.app_key", c.YS7.AppKey, "ys7.app_secret", c.YS7.AppSecret)
}

func (r *reader) checkStore() {
	redis := r.config.Redis
	if redis.URL != "" {
		r.checkFile("redis.ca_file", redis.CAFile)
		r.checkFile("redis.cert_file", redis.CertFile)
		r.checkFile("redis.key_file", redis.KeyFile)
	}
	r.together("redis.cert_file", redis.CertFile, "redis.key_file", redis.KeyFile)
	if redis.URL != "" && redis.CAFile+redis.CertFile != "" && !strings.HasPrefix(redis.URL, "rediss://") {
		r.fail("redis.url", "must start with rediss:// to use redis.ca_file or redis.cert_file")
	}
	if redis.URL != "" && r.config.Postgres.URL != "" {
		r.fail("postgres.url", "is set, and so is redis.url; keep one")
	}
	r.checkDataDir()
}

func (r *reader) checkServices() {
	for i, s := range r.config.Services {
		item := fmt.Sprintf("services[%d]", i)
		switch {
		case s.Name == "" || strings.ContainsRune(s.Name, ':') || strings.ContainsFunc(s.Name, unicode.IsControl):
			r.fail(item+".name", "is needed, and cannot hold a colon")
		case slices.ContainsFunc(r.config.Services[:i], func(other Service) bool { return other.Name == s.Name }):
			r.fail(item+".name", "%q is listed twice", s.Name)
		}
		if s.Secret == "" {
			r.fail(item+".secret", `is needed; make one with "openssl rand -hex 32"`)
		} else if len(s.Secret) < minSecret {
			r.warn("%s.secret has fewer than 16 characters, and could be guessed", item)
		}
	}
}
