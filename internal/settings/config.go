// Package settings reads the settings from their file and the environment.
package settings

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"time"

	"github.com/wonlycloud/ams/internal/util/textfile"
)

// Version is the format of the settings file. A file without one has version 1.
const Version = 1

// Config is the settings. Paths in it are absolute.
type Config struct {
	// Path is the settings file, and Text its contents, saved in Format: empty where Found is false.
	Path   string
	Text   string
	Format textfile.Format
	Found  bool

	Listen, InternalListen string
	// InternalURL is where services reach InternalListen, without a slash at its end, or empty.
	InternalURL    string
	FailureBody    bool
	StrictACL      bool
	TLS            TLS
	AllowPlaintext bool
	TrustedProxies []netip.Prefix
	ProxyProtocol  bool
	ShutdownDelay  time.Duration
	DataDir        string
	CachedUsers    int
	Token          Token
	KeyRotation    KeyRotation
	Keys           []Key
	UMS            UMS
	YS7            YS7
	Redis          Redis
	Postgres       Postgres
	Services       []Service
	Limits         Limits
	LogLevel       slog.Level

	// Warnings are about settings that work, and are probably not what was meant. Warn adds one.
	Warnings []string
	// Files are those that were read, or tried.
	Files Files

	// fileOnly keeps the environment out.
	fileOnly bool
}

// TLS is off where CertFile is empty.
type TLS struct {
	CertFile, KeyFile string
	MinVersion        uint16
	SessionSecret     string
}

// Token is what goes into tokens and is demanded of them.
type Token struct {
	Issuer, Audience string
	TTL, Leeway      time.Duration
	SeparateShared   bool
}

// Key is an entry of the schedule.
type Key struct {
	File string
	// Agent is the socket of an ssh-agent that has the private half.
	Agent              string
	SignFrom, RetireAt time.Time
}

// KeyRotation is how the nodes make their own keys.
type KeyRotation struct {
	Every, Lead                    time.Duration
	Algorithm                      string
	SealSecret, PreviousSealSecret string
}

// On reports whether they do.
func (r KeyRotation) On() bool { return r.SealSecret != "" }

// UMS is not asked where URL is empty.
type UMS struct {
	URL, CAFile       string
	Timeout, CacheTTL time.Duration
}

// YS7 is not configured where AppKey is empty.
type YS7 struct {
	BaseURL, AppKey, AppSecret string
	AreaDomains                []string
	MinRegetInterval           time.Duration
	SubAccountsOnly            bool
}

// Redis is not used where URL is empty.
type Redis struct {
	URL, Password, Prefix        string
	CAFile, CertFile, KeyFile    string
	MinReplicas                  int
	ReplicaTimeout, MaxStaleness time.Duration
}

// Postgres is not used where URL is empty.
type Postgres struct {
	URL          string
	MaxStaleness time.Duration
}

// SharedStore reports whether the store is a server that several nodes can use, and not the embedded one.
func (c *Config) SharedStore() bool { return c.Redis.URL != "" || c.Postgres.URL != "" }

// Service may sign in on the internal listener.
type Service struct {
	Name, Secret string
	Roles        []string
}

// Limits are per minute; zero is off.
type Limits struct {
	Issue, Set, Failures, AddressFailures int
}

var tlsVersions = map[string]uint16{"1.0": tls.VersionTLS10, "1.1": tls.VersionTLS11, "1.2": tls.VersionTLS12, "1.3": tls.VersionTLS13}

// Resolve returns a path of the settings as an absolute one.
func (c *Config) Resolve(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(c.Path), path)
}

// Loopback reports whether only this machine can reach a HOST:PORT.
func Loopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return loopbackHost(host)
}

// Cleartext reports whether requests to a URL cross the network without TLS.
func Cleartext(address string) bool {
	u, err := url.Parse(address)
	return err == nil && u.Scheme == "http" && !loopbackHost(u.Hostname())
}

func loopbackHost(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || (err == nil && ip.IsLoopback())
}
