package settings

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func load(t *testing.T, text string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "config.yaml")
	Must(t, os.WriteFile(path, []byte(text), 0o600))
	Must(t, os.WriteFile(filepath.Join(filepath.Dir(path), "secret.txt"), []byte("\ufeff from a file \r\n"), 0o600))
	return Load(path, false)
}

func TestShippedFileStatesTheDefaults(t *testing.T) {
	shipped, err := Load("../../config.yaml", false)
	Must(t, err)
	defaults, err := shipped.WithText("token.separate_shared: true\nstrict_acl: true")
	Must(t, err)
	shipped.Text, shipped.Files = defaults.Text, Files{}
	if !reflect.DeepEqual(shipped, defaults) {
		t.Fatalf("got %+v, want %+v", shipped, defaults)
	}
}

func TestEveryEncodingAndUnquotedValuesStayText(t *testing.T) {
	const text = "# 设置\ntoken: {audience: 门锁, ttl: 7d}\ntls: {min_version: 1.0}\nys7:\n  app_key: 0123456789\n  app_secret: 1e10\n" +
		"services:\n  - {name: 18888888888, secret: 0x1F, roles: [verify]}\n"
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, simplifiedchinese.GBK, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
	} {
		encoded, err := e.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		Must(t, err)
		c, err := load(t, encoded)
		Must(t, err)
		Equal(t, "token.audience", c.Token.Audience, "门锁")
		Equal(t, "ys7.app_key", c.YS7.AppKey, "0123456789")
		Equal(t, "ys7.app_secret", c.YS7.AppSecret, "1e10")
		Equal(t, "services[0].name", c.Services[0].Name, "18888888888")
		Equal(t, "services[0].secret", c.Services[0].Secret, "0x1F")
		Equal(t, "ttl", c.Token.TTL, 7*24*time.Hour)
		Equal(t, "tls.min_version", c.TLS.MinVersion, tlsVersions["1.0"])
	}
}

func TestEnvironmentOverridesWhetherOrNotTheFileHasIt(t *testing.T) {
	for name, value := range map[string]string{
		"TOKEN_TTL": "5m", "YS7_APP_KEY": "007", "YS7_APP_SECRET": "from-env", "TRUSTED_PROXIES": "10.0.0.0/8, ::1", "TOKEN_LEWAY": "1s",
		"SERVICES_0_SECRET_FILE": "secret.txt", "SERVICES_1_NAME": "b", "SERVICES_1_SECRET": "s", "SERVICES_1_ROLES": "verify,admin",
	} {
		t.Setenv("AMS_"+name, value)
	}
	c, err := load(t, "token: {ttl: 1h}\nys7: {app_secret_file: gone}\ntrusted_proxies: [192.0.2.1]\nservices: [{name: a, secret: old, roles: admin}]")
	Must(t, err)
	Equal(t, "ttl", c.Token.TTL, 5*time.Minute)
	Equal(t, "ys7.app_key", c.YS7.AppKey, "007")
	Equal(t, "ys7.app_secret", c.YS7.AppSecret, "from-env")
	Equal(t, "services[0].secret", c.Services[0].Secret, " from a file ")
	Equal(t, "proxies", len(c.TrustedProxies), 2)
	Equal(t, "roles", len(c.Services[1].Roles), 2)
	Contains(t, strings.Join(c.Warnings, "\n"), "AMS_TOKEN_LEWAY is no setting; did you mean AMS_TOKEN_LEEWAY?")
	_, err = load(t, "")
	Fails(t, err, "services[0].name: is needed")
}

func TestProblemsNameTheirCauseAndNoSecret(t *testing.T) {
	for text, want := range map[string]string{
		"token: {ttl: 7200}":                                "token.ttl (line 1): 7200 needs a unit",
		"cached_users: 0":                                   "must be a whole number from 1000 to 20000000",
		"cached_users: 20000001":                            "must be a whole number from 1000 to 20000000",
		"token: {ttl: 31d}":                                 "must be from 1s to 30d",
		"token: {leeway: 1h}":                               "must be from 0s to 5m",
		"\ntoken:\n  tll: 1h":                               "token.tll (line 3): unknown setting; did you mean token.ttl?",
		"ttl: 1h":                                           "did you mean token.ttl?",
		"tokn: {}":                                          "did you mean token?",
		"token: 5":                                          "must hold settings such as token.audience",
		"listen: [a]":                                       "listen (line 1): must be a single value",
		"listen: 10200":                                     "must be HOST:PORT",
		"listen: 0.0.0.0:10200":                             "allow_plaintext",
		"listen: a:1\nlisten: b:1":                          "is set twice",
		"log: {}\n---\nlog: {}":                             "second YAML document",
		"version: 2\nfuture: x":                             "upgrade AMS",
		"listen：a":                                          "full-width colon",
		"token:\n\tttl: 1h":                                 "indented with a tab",
		"keys: [{file: a, sign_from: 2027-01-01}]":          "with a zone",
		"keys: [{sign_from: 2027-01-01T00:00:00Z}]":         "keys[0].file: is needed",
		"trusted_proxies: [0.0.0.0/0]":                      "choose its own address",
		"ys7: {app_key: a}":                                 "ys7.app_secret: is needed",
		"ys7: {app_secret: *hunter2}":                       "in quotes",
		"ys7:\n  app_secret: !hunter2":                      "in quotes",
		"ys7:\n  app_secret: &hunter2":                      "in quotes",
		"ys7: {app_secret:hunter2}":                         "did you mean ys7.app_secret?",
		"ys7:\n  app_secret: {hunter2}":                     "must be a single value",
		"ys7: {app_secret: a, app_secret_file: secret.txt}": "keep one",
		"ums: {url: 'ftp://a:hunter2@b'}":                   "https://",
		"services: [{name: a, secret: b, roles: [root]}]":   "verify, admin and exchange",
		"a: &a [*a, *a]":                                    "nested too deeply",
	} {
		_, err := load(t, text)
		Fails(t, err, want)
		Equal(t, "the secret shows in "+err.Error(), strings.Contains(err.Error(), "hunter2"), false)
	}
	_, err := load(t, "listen: x\ntoken: {ttl: x}\nlog: {level: x}\nx: x")
	Fails(t, err, "listen", "token.ttl", "log.level", "x (line 4)")
}

func TestAreaDomainsAreOrigins(t *testing.T) {
	c, err := load(t, "ys7: {area_domains: ['https://a.example/', 'http://b.example:8080']}")
	Must(t, err)
	Equal(t, "origins", strings.Join(c.YS7.AreaDomains, " "), "https://a.example/ http://b.example:8080")
	Contains(t, strings.Join(c.Warnings, "\n"), "ys7.area_domains is not https")
	for _, entry := range []string{"a.example", "https://*.example", "https://a.example/hunter2", "https://a:hunter2@a.example", "ftp://a.example"} {
		_, err := load(t, "ys7: {area_domains: ['https://a.example', '"+entry+"']}")
		Fails(t, err, "ys7.area_domains (line 1): entry 2 must be")
		Equal(t, "the secret shows", strings.Contains(err.Error(), "hunter2"), false)
	}
}

func TestLimitsDefaultToOtherLimits(t *testing.T) {
	for text, want := range map[string]Limits{
		"limits: {issue_per_minute: 7, failures_per_minute: 3}": {Issue: 7, Set: 7, Failures: 3, AddressFailures: 30},
		"limits: {set_per_minute: 0, failures_per_minute: 0}":   {Issue: 60, AddressFailures: math.MaxInt32},
	} {
		c, err := load(t, text)
		Must(t, err)
		Equal(t, text, c.Limits, want)
	}
}
