// Package settings reads the settings from their file and the environment.
package settings

import (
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
	// Path is the settings file, Text its contents, and Format its encoding. Text is empty if Found is false.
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
	// Files has every file that was read, or that could not be.
	Files Files

	version int
	// fileOnly is set to ignore the environment variables.
	fileOnly bool
}

// TLS is off if CertFile is empty.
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

// Key is an entry of the list of signing keys.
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

// On reports whether the nodes make their own keys.
func (r KeyRotation) On() bool { return r.SealSecret != "" }

// UMS is not asked if URL is empty.
type UMS struct {
	URL, CAFile       string
	Timeout, CacheTTL time.Duration
}

// YS7 is not configured if AppKey is empty.
type YS7 struct {
	BaseURL, AppKey, AppSecret string
	AreaDomains                []string
	MinRegetInterval           time.Duration
	SubAccountsOnly            bool
}

// Redis is not used if URL is empty.
type Redis struct {
	URL, Password, Prefix        string
	CAFile, CertFile, KeyFile    string
	MinReplicas                  int
	ReplicaTimeout, MaxStaleness time.Duration
}

// Postgres is not used if URL is empty.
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
	return LoopbackHost(host)
}

// Cleartext reports whether requests to a URL cross the network without TLS.
func Cleartext(address string) bool {
	u, err := url.Parse(address)
	return err == nil && u.Scheme == "http" && !LoopbackHost(u.Hostname())
}

// LoopbackHost is Loopback for a host without a port.
func LoopbackHost(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || (err == nil && ip.IsLoopback())
}
