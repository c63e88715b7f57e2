package node

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"sync"

	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/internal/util/outbound"
)

// upstream is the agent's HTTP transport. It reads the secret's file again when AMS refuses it, and the
// authorities' file when it cannot connect. Since a secret that works is kept, AMS and the file can be
// changed in either order.
type upstream struct {
	caFile string
	log    *logging.Log

	mu      sync.Mutex
	account settings.Service
	client  *http.Client
	// authorities is the text of caFile, and problem the last one that was logged.
	authorities []byte
	problem     string
}

func newUpstream(caFile string, log *logging.Log) (*upstream, error) {
	account, warnings, err := settings.ServiceAccount()
	if err != nil {
		return nil, err
	}
	for _, warning := range warnings {
		log.Warn(warning)
	}
	u := &upstream{caFile: caFile, log: log, account: account, client: outbound.NewClient()}
	if caFile != "" {
		err = u.readAuthorities()
	}
	return u, err
}

func (u *upstream) readAuthorities() error {
	files := settings.Files{}
	text, err := files.Read(u.caFile)
	if err == nil && u.authorities != nil && bytes.Equal(text, u.authorities) {
		return nil
	}
	roots, err := Roots(files, u.caFile)
	if err != nil {
		return fmt.Errorf("--ca-file: %w", err)
	}
	u.client.CloseIdleConnections()
	u.client, u.authorities = outbound.NewClientTrusting(roots), text
	return nil
}

// rereadable is false for no file, and for a pipe, whose second reading would never end.
func rereadable(path string) bool {
	info, err := os.Stat(path)
	return path != "" && (err != nil || info.Mode().IsRegular())
}

// reread takes in the authorities, and the secret if AMS has refused the one in use.
func (u *upstream) reread(refused bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	var problems []error
	if rereadable(u.caFile) {
		if err := u.readAuthorities(); err != nil {
			problems = append(problems, err)
		}
	}
	if rereadable(os.Getenv("AMS_SERVICE_SECRET_FILE")) {
		if account, _, err := settings.ServiceAccount(); err != nil {
			problems = append(problems, err)
		} else if refused && account.Secret != u.account.Secret {
			u.account = account
			u.log.Info("signing in with the new secret of AMS_SERVICE_SECRET_FILE")
		}
	}
	problem := fmt.Sprint(problems)
	if len(problems) > 0 && problem != u.problem {
		u.log.Warn("cannot read a file again; its last good contents stay", "error", problem)
	}
	u.problem = problem
}

func (u *upstream) current() (*http.Client, settings.Service) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.client, u.account
}

// RoundTrip implements http.RoundTripper.
func (u *upstream) RoundTrip(req *http.Request) (*http.Response, error) {
	client, account := u.current()
	req = req.Clone(req.Context())
	req.SetBasicAuth(account.Name, account.Secret)
	answer, err := client.Transport.RoundTrip(req)
	switch {
	case err != nil:
		u.reread(false)
	case answer.StatusCode == http.StatusUnauthorized,
		answer.StatusCode == http.StatusTooManyRequests: // which follows repeated refusals
		u.reread(true)
	}
	return answer, err
}

// Proxy lets package outbound name the proxy in its errors.
func (u *upstream) Proxy(req *http.Request) *url.URL {
	proxy, _ := http.ProxyFromEnvironment(req) // the request itself reports a failure
	return proxy
}

// CloseIdleConnections is called by http.Client.
func (u *upstream) CloseIdleConnections() {
	client, _ := u.current()
	client.CloseIdleConnections()
}
