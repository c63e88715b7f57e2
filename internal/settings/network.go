package settings

import (
	"crypto/tls"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/wonlycloud/ams/internal/util/outbound"
)

var (
	plainOrigin = regexp.MustCompile(`^(?i:https?)://([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(:\d+)?/?$`)
	tlsVersions = map[string]uint16{
		"1.0": tls.VersionTLS10, "1.1": tls.VersionTLS11, "1.2": tls.VersionTLS12, "1.3": tls.VersionTLS13,
	}
)

func (r *reader) tlsVersion(s setting) uint16 { return tlsVersions[r.choice(s)] }

func (r *reader) address(s setting) string {
	value := r.term(s)
	_, port, err := net.SplitHostPort(value)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		r.fail(s.name, "must be HOST:PORT, such as %s, not %.60q", s.fallback, value)
		return s.fallback
	}
	return value
}

func (r *reader) proxies(s setting) (proxies []netip.Prefix) {
	for _, word := range r.words(s.name) {
		prefix, err := netip.ParsePrefix(word)
		if address, addressErr := netip.ParseAddr(word); addressErr == nil {
			prefix, err = address.Unmap().Prefix(address.Unmap().BitLen())
		}
		switch {
		case err != nil:
			r.fail(s.name, "%.60q is not an IP address or a range such as 10.0.0.0/8", word)
		case prefix.Bits() == 0:
			r.fail(s.name, "%s would let every client choose its own address; list the proxies alone", word)
		default:
			proxies = append(proxies, prefix)
		}
	}
	return proxies
}

func (r *reader) publishedURL(s setting) string {
	url := strings.TrimRight(r.term(s), "/")
	if url != "" && (outbound.ValidateURL(url) != nil || strings.ContainsAny(url, "@?#")) {
		r.fail(s.name, "must be a URL such as https://ams.internal:10201, with no password or query, since it is published")
	}
	return url
}

func (r *reader) endpoint(s setting) string { return r.checkEndpoint(s.name, r.text(s)) }

func (r *reader) secretEndpoint(s setting) string { return r.checkEndpoint(s.name, r.secret(s)) }

func (r *reader) origins(s setting) []string {
	origins := r.words(s.name)
	for i, origin := range origins {
		if plainOrigin.MatchString(origin) {
			r.checkEndpoint(s.name, origin)
		} else {
			r.fail(s.name, "entry %d must be a scheme, a host and at most a port, "+
				"such as https://iusopen.ezvizlife.com", i+1)
		}
	}
	return origins
}

// checkEndpoint checks and returns the URL of a service that is sent secrets. The URL may be empty.
func (r *reader) checkEndpoint(path, url string) string {
	if err := outbound.ValidateURL(url); err != nil && url != "" {
		r.fail(path, "%v", err)
	} else if Cleartext(url) {
		r.warn("%s is not https, so secrets cross the network in the clear", path)
	}
	return url
}
