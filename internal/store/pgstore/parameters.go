package pgstore

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// unsupported are libpq's parameters that pgx does not know. It would send them to the server, which refuses
// them. Each is listed with the values that are safe to ignore, because they ask for no protection that AMS
// lacks.
var unsupported = map[string][]string{
	"gssencmode": {"disable", "prefer"}, "gssdelegation": {"0"}, "gsslib": {"gssapi", "sspi"},
	"load_balance_hosts": {"disable", "random"}, "sslcompression": {"0", "1"}, "requiressl": {"0"},
	"ssl_min_protocol_version": {"TLSv1", "TLSv1.1", "TLSv1.2"}, "ssl_max_protocol_version": {"TLSv1.3"},
	"sslcrl": nil, "sslcrldir": nil, "sslkeylogfile": nil, "ssl": nil, "hostaddr": nil, "requirepeer": nil,
	"scram_client_key": nil, "scram_server_key": nil,
	"oauth_issuer": nil, "oauth_client_id": nil, "oauth_client_secret": nil, "oauth_scope": nil,
}

// takeClientParameters applies or refuses the parameters that are not for the server.
func takeClientParameters(c *pgconn.Config) error {
	take := func(name string) string {
		defer delete(c.RuntimeParams, name)
		return c.RuntimeParams[name]
	}
	knownInLowerCase := []string{"host", "port", "user", "password", "dbname", "sslmode"}
	for _, name := range slices.Sorted(maps.Keys(c.RuntimeParams)) {
		if lower := strings.ToLower(name); slices.Contains(knownInLowerCase, lower) {
			return fmt.Errorf("write %s in lower case", lower)
		}
		if harmless, listed := unsupported[name]; listed {
			if value := take(name); value != "" && !slices.Contains(harmless, value) {
				return fmt.Errorf("AMS cannot do what the parameter %s asks for; leave it out", name)
			}
		}
	}
	c.RuntimeParams["application_name"] = cmp.Or(c.RuntimeParams["application_name"], take("fallback_application_name"))

	numbers := map[string]int{"keepalives": 1}
	for _, name := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count"} {
		if value := take(name); value != "" {
			n, err := strconv.ParseUint(value, 10, 31)
			if err != nil {
				return fmt.Errorf("%s must be a whole number", name)
			}
			numbers[name] = int(n)
		}
	}
	dialer := &net.Dialer{Timeout: c.ConnectTimeout, KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable:   numbers["keepalives"] != 0,
		Idle:     time.Duration(numbers["keepalives_idle"]) * time.Second,
		Interval: time.Duration(numbers["keepalives_interval"]) * time.Second,
		Count:    numbers["keepalives_count"],
	}}
	c.DialFunc = dialer.DialContext
	return nil
}

// namedFile is a parameter that names a file.
type namedFile struct{ parameter, path string }

func (f namedFile) relative() bool { return !filepath.IsAbs(f.path) }

var (
	fileParameters = []string{"sslrootcert", "sslcert", "sslkey", "passfile", "servicefile"}
	opensAFile     = regexp.MustCompile(`\b(` + strings.Join(fileParameters, "|") + `|service)\s*=`)
)

// filesOf returns the files that a URL names. pgx opens those files and does not return their paths. So the
// parameters are renamed before parsing, which makes pgx leave them in RuntimeParams.
func filesOf(text string) (files []namedFile) {
	if !opensAFile.MatchString(text) {
		return nil
	}
	c, err := pgconn.ParseConfig(opensAFile.ReplaceAllString(text, "ams.${1}="))
	if err != nil {
		return nil
	}
	for _, name := range fileParameters {
		if path := c.RuntimeParams["ams."+name]; path != "" && (name != "sslrootcert" || path != "system") {
			files = append(files, namedFile{name, path})
		}
	}
	return files
}

// InFolder returns the URL with its relative paths resolved against folder. A path that exists only relative to
// the working folder is left as it is, since a node may depend on that.
func InFolder(text, folder string) string {
	for _, file := range filesOf(text) {
		path := filepath.Join(folder, file.path)
		if !file.relative() || (!exists(path) && exists(file.path)) {
			continue
		}
		// The parameter is appended, since its last value counts.
		if isURL(text) {
			escaped := strings.ReplaceAll(url.QueryEscape(path), "+", "%20")
			text = strings.TrimSuffix(text, "&") + "&" + file.parameter + "=" + escaped
		} else {
			text += " " + file.parameter + "='" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(path) + "'"
		}
	}
	return text
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
