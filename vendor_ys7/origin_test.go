package vendor_ys7

import (
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// These tests only judge names, and make no call.

func judge(t *testing.T, base, area string) (string, error) {
	c, err := New(Config{BaseURL: base, AppKey: AppKey, AppSecret: AppSecret})
	Must(t, err)
	c.SetAreaDomains([]string{"https://Listed.example:443/", "no URL"})
	return c.areaURL(areaToken{Token{AccessToken: "at.Token"}, area})
}

func TestAreasThatTheSettingsVouchFor(t *testing.T) {
	const overseasBase = "https://open.ezvizlife.com"
	for _, c := range []struct{ base, area, want string }{
		{"https://u:p@a.example/ys7", "HTTPS://A.example:443/", "https://u:p@a.example/ys7"},
		{"https://a.example", "", "https://a.example"},
		{"https://a.example", "https://listed.example/path?query", "https://listed.example"},
		{overseasBase, "https://iusopen.ezvizlife.com", "https://iusopen.ezvizlife.com"},

		{"https://a.example", "http://a.example", ""},
		{"https://a.example", "https://a.example:8443", ""},
		{"https://open.a.example", "https://other.a.example", ""},
		{"https://a.example", "https://sub.listed.example", ""},
		{"https://a.example", "no URL", ""},
		{"https://a.example", "https://iusopen.ezvizlife.com", ""},
		{"http://open.ezvizlife.com", "https://iusopen.ezvizlife.com", ""},
		{overseasBase, "http://iusopen.ezvizlife.com", ""},
		{overseasBase, "https://iusopen.ezvizlife.com:8443", ""},
		{overseasBase, "https://notezvizlife.com", ""},
		{overseasBase, "https://iusopen.ezvizlife.com.example", ""},
		{overseasBase, "https://iusopen.ezvizlife.com@a.example", ""},
		{overseasBase, "https://a.example/.ezvizlife.com", ""},
	} {
		got, err := judge(t, c.base, c.area)
		Equal(t, c.area+" from "+c.base, got, c.want)
		Equal(t, c.area+" is refused", err != nil, c.want == "")
	}
}

func TestRefusedAreaIsNamedSafely(t *testing.T) {
	for area, want := range map[string]string{
		"https://b.example/hunter2?hunter2":     `"https://b.example"`,
		"https://u:hunter2@b.example?hunter2":   `"https://...b.example..."`,
		"https://at.Token.b.example":            `"https://....b.example"`,
		"https://" + AppSecret + ".b.example":   `"https://....b.example"`,
		"b.example\n\x1b":                       `"b.example\n\x1b"`,
		"https://" + strings.Repeat("b", 10000): `"https://` + strings.Repeat("b", 92) + `"`,
	} {
		_, err := judge(t, "https://a.example", area)
		Fails(t, err, want, "ys7.area_domains")
	}
}
