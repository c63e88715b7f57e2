package outbound

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
)

// proxyOf returns the host of the proxy to which a client sends a request, without the proxy's password, or "".
// A transport that wraps another can report its proxy through a method named Proxy.
func proxyOf(client *http.Client, req *http.Request) string {
	transport := client.Transport
	if transport == nil {
		transport = http.DefaultTransport
	}
	var proxy *url.URL
	switch t := transport.(type) {
	case *http.Transport:
		if t.Proxy != nil {
			proxy, _ = t.Proxy(req) // the request itself reports a failure
		}
	case interface{ Proxy(*http.Request) *url.URL }:
		proxy = t.Proxy(req)
	}
	if proxy == nil {
		return ""
	}
	return proxy.Host
}

// ProxyWarning returns a warning if a proxy could read what the client sends to the address, and otherwise "".
// The caller puts the setting's name before it.
func ProxyWarning(client *http.Client, address string) string {
	req, err := http.NewRequest(http.MethodGet, address, nil)
	if err != nil || req.URL.Scheme != "http" {
		return ""
	}
	proxy := proxyOf(client, req)
	if proxy == "" {
		return ""
	}
	return fmt.Sprintf("is not https, so the proxy %s of HTTP_PROXY can read its secrets and change its answers; "+
		"use https, or list the host in NO_PROXY", proxy)
}

// StatusError is the error for a status that the caller did not expect.
func (a Answer) StatusError() error {
	if a.Proxy != "" {
		return fmt.Errorf("HTTP status %d, and perhaps from the proxy %s itself; check HTTP_PROXY and NO_PROXY",
			a.Status, a.Proxy)
	}
	return fmt.Errorf("HTTP status %d", a.Status)
}

// isProxyPage reports whether the proxy itself seems to have written the answer: it is not JSON, and every
// server that AMS calls answers in JSON. A 401 is left to the caller, since a proxy would say 407.
func (a Answer) isProxyPage() bool {
	if a.Proxy == "" || a.Status == http.StatusNotModified || a.Status == http.StatusUnauthorized {
		return false
	}
	return !bytes.HasPrefix(bytes.TrimLeft(a.Body, "\ufeff \t\r\n"), []byte("{"))
}
