package outbound

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
)

// proxyOf returns the host of the proxy to which a client sends a request, or nothing. It leaves out the
// proxy's password. A transport that wraps another tells its proxy with a method Proxy.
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

// ProxyWarning returns the rest of a sentence about an address, if a proxy could read what the client sends there.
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
		return fmt.Errorf("HTTP status %d, and perhaps from the proxy %s itself; check HTTP_PROXY and NO_PROXY", a.Status, a.Proxy)
	}
	return fmt.Errorf("HTTP status %d", a.Status)
}

// isProxyPage reports whether an answer looks like a proxy's own, since all upstreams answer in JSON. A 401 is
// left to the caller, since a proxy would say 407.
func (a Answer) isProxyPage() bool {
	if a.Proxy == "" || a.Status == http.StatusNotModified || a.Status == http.StatusUnauthorized {
		return false
	}
	return !bytes.HasPrefix(bytes.TrimLeft(a.Body, "\ufeff \t\r\n"), []byte("{"))
}
