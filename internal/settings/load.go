package settings

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/wonlycloud/ams/internal/util/outbound"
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

// LoadOther is Load for the settings of another service, which this process's environment says nothing of.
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
	if version := r.number("version"); version > Version {
		return fmt.Errorf("%s has version %d, and this AMS reads version %d; upgrade AMS", c.Path, version, Version)
	}
	r.readAll()
	return Report(err, &r.problems)
}

func (r *reader) readAll() {
	c := r.config
	r.readListeners()
	c.Token = Token{
		Issuer: r.text("token.issuer"), Audience: r.text("token.audience"),
		TTL: r.duration("token.ttl"), Leeway: r.duration("token.leeway"),
		SeparateShared: r.flag("token.separate_shared"),
	}
	c.FailureBody, c.StrictACL = r.flag("failure_body"), r.flag("strict_acl")
	r.readKeys()
	r.readKeyRotation()
	r.readUpstreams()
	r.readRedis()
	r.readPostgres()
	r.readDataDir()
	c.CachedUsers = r.number("cached_users")
	r.readServices()
	c.Limits.Issue = r.number("limits.issue_per_minute")
	c.Limits.Set = r.numberOr("limits.set_per_minute", c.Limits.Issue)
	c.Limits.Failures = r.number("limits.failures_per_minute")
	c.Limits.AddressFailures = r.numberOr("limits.address_failures_per_minute", min(c.Limits.Failures, math.MaxInt32/10)*10)
	if c.Limits.AddressFailures == 0 {
		c.Limits.AddressFailures = math.MaxInt32
	}
	_ = c.LogLevel.UnmarshalText([]byte(r.choice("log.level"))) // slog knows all four
	r.refuseUnknown()
	r.warnOfDoubts()
}

func (r *reader) readListeners() {
	c := r.config
	c.Listen, c.InternalListen = r.address("listen"), r.address("internal_listen")
	if c.Listen == c.InternalListen && !strings.HasSuffix(c.Listen, ":0") {
		r.fail("internal_listen", "must differ from listen: its routes are not for the open internet")
	}
	if c.InternalURL = strings.TrimRight(r.term("internal_url"), "/"); c.InternalURL != "" {
		if outbound.ValidateURL(c.InternalURL) != nil || strings.ContainsAny(c.InternalURL, "@?#") {
			r.fail("internal_url", "must be a URL such as https://ams.internal:10201, with no password or query, since it is published")
		}
	}
	c.TLS.CertFile, c.TLS.KeyFile = r.file("tls.cert_file"), r.file("tls.key_file")
	r.together("tls.cert_file", c.TLS.CertFile, "tls.key_file", c.TLS.KeyFile)
	c.TLS.MinVersion = tlsVersions[r.choice("tls.min_version")]
	c.TLS.SessionSecret = r.secret("tls.session_secret")
	c.AllowPlaintext = r.flag("allow_plaintext")
	for _, l := range [][2]string{{"listen", c.Listen}, {"internal_listen", c.InternalListen}} {
		if !Loopback(l[1]) && c.TLS.CertFile == "" && !c.AllowPlaintext {
			r.fail(l[0], "%s is beyond loopback and there is no TLS; set tls.cert_file and tls.key_file, or allow_plaintext: true behind a proxy that has TLS", l[1])
		}
	}
	c.ShutdownDelay = r.duration("shutdown_delay")
	r.readProxies()
}

func (r *reader) readProxies() {
	c := r.config
	proxies := r.words("trusted_proxies")
	if c.ProxyProtocol = r.flag("proxy_protocol"); c.ProxyProtocol && len(proxies) == 0 {
		r.fail("proxy_protocol", "needs trusted_proxies, or every PROXY header would be refused; list the balancers there")
	}
	for _, word := range proxies {
		prefix, err := netip.ParsePrefix(word)
		if address, addressErr := netip.ParseAddr(word); addressErr == nil {
			prefix, err = address.Unmap().Prefix(address.Unmap().BitLen())
		}
		switch {
		case err != nil:
			r.fail("trusted_proxies", "%.60q is not an IP address or a range such as 10.0.0.0/8", word)
		case prefix.Bits() == 0:
			r.fail("trusted_proxies", "%s would let every client choose its own address; list the proxies alone", word)
		default:
			c.TrustedProxies = append(c.TrustedProxies, prefix)
		}
	}
}

func (r *reader) together(path, value, otherPath, other string) {
	if value == "" && other != "" {
		r.fail(path, "is needed, since %s is set", otherPath)
	} else if value != "" && other == "" {
		r.fail(otherPath, "is needed, since %s is set", path)
	}
}

func (r *reader) readKeyRotation() {
	k := KeyRotation{
		Every: r.duration("key_rotation.every"), Lead: r.duration("key_rotation.lead"),
		Algorithm:  r.choice("key_rotation.alg"),
		SealSecret: r.secret("key_rotation.seal_secret"), PreviousSealSecret: r.secret("key_rotation.previous_seal_secret"),
	}
	if k.Lead > k.Every {
		r.fail("key_rotation.lead", "is %s, and must not be longer than key_rotation.every", k.Lead)
	}
	if !k.On() && k.PreviousSealSecret != "" {
		r.fail("key_rotation.seal_secret", "is needed, since key_rotation.previous_seal_secret is set")
	}
	r.config.KeyRotation = k
}

func (r *reader) readKeys() {
	for _, item := range r.items("keys", ".file") {
		key := Key{File: r.file(item + ".file"), SignFrom: r.moment(item + ".sign_from"), RetireAt: r.moment(item + ".retire_at")}
		key.Agent = r.path(item + ".agent")
		if key.File == "" {
			r.fail(item+".file", "is needed")
		}
		if !key.RetireAt.IsZero() && !key.RetireAt.After(key.SignFrom) {
			r.fail(item+".retire_at", "must be after sign_from")
		}
		r.config.Keys = append(r.config.Keys, key)
	}
}

var plainOrigin = regexp.MustCompile(`^(?i:https?)://([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(:\d+)?/?$`)

func (r *reader) readUpstreams() {
	c := r.config
	c.UMS = UMS{
		URL:     r.secret("ums.url"),
		Timeout: r.duration("ums.timeout"), CacheTTL: r.duration("ums.cache_ttl"),
	}
	if c.UMS.URL == "" {
		r.path("ums.ca_file") // it is not read
	} else {
		r.checkEndpoint("ums.url", c.UMS.URL)
		if c.UMS.CAFile = r.file("ums.ca_file"); c.UMS.CAFile != "" && !strings.HasPrefix(strings.ToLower(c.UMS.URL), "https://") {
			r.fail("ums.url", "must start with https:// to use ums.ca_file")
		}
	}
	c.YS7 = YS7{
		BaseURL: r.text("ys7.base_url"), AppKey: r.secret("ys7.app_key"), AppSecret: r.secret("ys7.app_secret"),
		MinRegetInterval: r.duration("ys7.min_reget_interval"), SubAccountsOnly: r.flag("ys7.sub_accounts_only"),
	}
	r.checkEndpoint("ys7.base_url", c.YS7.BaseURL)
	for _, word := range r.words("ys7.area_domains") {
		if !plainOrigin.MatchString(word) {
			r.fail("ys7.area_domains", "entry %d must be a scheme, a host and at most a port, such as https://iusopen.ezvizlife.com", len(c.YS7.AreaDomains)+1)
		} else {
			r.checkEndpoint("ys7.area_domains", word)
		}
		c.YS7.AreaDomains = append(c.YS7.AreaDomains, word)
	}
	r.together("ys7.app_key", c.YS7.AppKey, "ys7.app_secret", c.YS7.AppSecret)
}

func (r *reader) readRedis() {
	redis := Redis{
		URL: r.secret("redis.url"), Password: r.secret("redis.password"), Prefix: r.text("redis.prefix"),
		MinReplicas:    r.number("redis.min_replicas"),
		ReplicaTimeout: r.duration("redis.replica_timeout"),
		MaxStaleness:   r.duration("redis.max_staleness"),
	}
	file := r.file
	if redis.URL == "" {
		file = r.path // they are not read
	}
	redis.CAFile, redis.CertFile, redis.KeyFile = file("redis.ca_file"), file("redis.cert_file"), file("redis.key_file")
	r.together("redis.cert_file", redis.CertFile, "redis.key_file", redis.KeyFile)
	if redis.URL != "" && redis.CAFile+redis.CertFile != "" && !strings.HasPrefix(redis.URL, "rediss://") {
		r.fail("redis.url", "must start with rediss:// to use redis.ca_file or redis.cert_file")
	}
	r.config.Redis = redis
}

func (r *reader) readPostgres() {
	c := r.config
	c.Postgres = Postgres{URL: r.secret("postgres.url"), MaxStaleness: r.duration("postgres.max_staleness")}
	if c.Postgres.URL != "" && c.Redis.URL != "" {
		r.fail("postgres.url", "is set, and so is redis.url; keep one")
	}
}

func (r *reader) readServices() {
	c := r.config
	for _, item := range r.items("services", ".name") {
		s := Service{Name: r.text(item + ".name"), Secret: r.secret(item + ".secret"), Roles: r.words(item + ".roles")}
		switch {
		case s.Name == "" || strings.ContainsRune(s.Name, ':') || strings.ContainsFunc(s.Name, unicode.IsControl):
			r.fail(item+".name", "is needed, and cannot hold a colon")
		case slices.ContainsFunc(c.Services, func(other Service) bool { return other.Name == s.Name }):
			r.fail(item+".name", "%q is listed twice", s.Name)
		}
		if s.Secret == "" {
			r.fail(item+".secret", `is needed; make one with "openssl rand -hex 32"`)
		} else if len(s.Secret) < minSecret {
			r.warn("%s.secret has fewer than 16 characters, and could be guessed", item)
		}
		if len(s.Roles) == 0 || slices.ContainsFunc(s.Roles, func(role string) bool { return !slices.Contains(declared(item+".roles").choices, role) }) {
			r.fail(item+".roles", "must list one or more of verify, admin and exchange, not %.20q", s.Roles)
		}
		c.Services = append(c.Services, s)
	}
}
