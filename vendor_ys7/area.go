package vendor_ys7

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// overseasDomain holds both the overseas token host and the area domains in EZVIZ's reference.
// No other domain is known to be used that way.
const overseasDomain = ".ezvizlife.com"

// SetAreaDomains lists origins, such as https://iusopen.ezvizlife.com, that may be sent the
// account's token when ys7 names one as the account's area. BaseURL's own origin needs no
// listing, nor does an https host under ezvizlife.com where BaseURL is one too. An entry that
// is not an http or https URL allows nothing. AppSecret only ever goes to BaseURL.
func (c *Client) SetAreaDomains(origins []string) {
	listed := make([]string, len(origins))
	for i, text := range origins {
		listed[i] = origin(text)
	}
	c.areas.Store(&listed)
	c.loggedArea.Store("")
}

// areaURL returns the URL to send the account's token to. It fails if ys7 named an area that the
// settings do not allow.
func (c *Client) areaURL(account areaToken) (string, error) {
	area, base := origin(account.area), c.baseOrigin()
	switch {
	case account.area == "" || (area != "" && area == base):
		return c.config.BaseURL, nil
	case area != "" && slices.Contains(*c.areas.Load(), area), overseas(area) && overseas(base):
		return area, nil
	}
	advice := "if it is ys7's, add it to ys7.area_domains"
	if area == "" {
		area = strings.ToLower(account.area)
		advice = "it is no plain http or https URL, as ys7.area_domains needs; set ys7.base_url to the area's host"
	}
	// The area comes from ys7's answer and goes into the log, so remove any secret that it echoes.
	secret, token := strings.ToLower(c.config.AppSecret), strings.ToLower(account.AccessToken)
	area = strings.NewReplacer(secret, "...", token, "...").Replace(area)
	area = private.ReplaceAllString(area, "...")
	err := fmt.Errorf("the account's token is not sent to its area domain %+.100q: %s", area, advice)
	if c.loggedArea.Swap(area) != area {
		c.config.Logger.Error("ys7 sub-accounts get no token", "error", err)
	}
	return "", withheld{err}
}

var (
	plainHost = regexp.MustCompile(`^([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(:\d+)?$`)
	// private matches a URL's user, password, query and fragment.
	private = regexp.MustCompile(`(?s)[^/]*@|[?#].*`)
)

// origin returns a URL's scheme, host and port, normalised. It is empty for anything but
// an http or https URL with an ASCII host and no user.
func origin(text string) string {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.User != nil || !plainHost.MatchString(u.Host) {
		return ""
	}
	port, known := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	if !known {
		return ""
	}
	return u.Scheme + "://" + strings.ToLower(strings.TrimSuffix(u.Host, port))
}

// baseOrigin returns the origin of BaseURL, which may contain a user name since the operator set it.
func (c *Client) baseOrigin() string {
	u, _ := url.Parse(c.config.BaseURL) // New has checked it
	return origin(u.Scheme + "://" + u.Host)
}

func overseas(origin string) bool {
	return strings.HasPrefix(origin, "https://") && strings.HasSuffix(origin, overseasDomain)
}
