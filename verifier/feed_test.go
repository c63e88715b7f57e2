package verifier

import (
	"net/http"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/util/outbound"
	"github.com/wonlycloud/ams/revocation"
)

func merge(t *testing.T, body string) (*Verifier, revocation.Page, error) {
	v, err := newVerifier(Config{Issuer: "i", Audience: "a"})
	Must(t, err)
	v.checker.Revoked = new(revocation.List)
	page, _, err := v.merge(outbound.Answer{Status: http.StatusOK, Body: []byte(body)}, momentAt(v.config.Now()))
	return v, page, err
}

func TestPageThatIsNotUnderstoodIsAnError(t *testing.T) {
	for body, want := range map[string]string{
		`{"version":2,"cursor":"c","current":true,"entries":[]}`:                      "newer than this verifier",
		`{"version":1,"cursor":"c","current":true,"entries":[{"kind":"x","id":"y"}]}`: "unknown kind",
		`{"version":1,"cursor":"c","current":true,"entries":[{"id":"y"}]}`:            "not a page",
		`{"version":1,"cursor":"c","current":true,"entries":[],"keys":{}}`:            "not a JWKS",
		`{"current":true}`: "not a page",
		`<html>`:           "malformed",
	} {
		_, _, err := merge(t, body)
		Fails(t, err, want)
	}
}

func TestStepOfTheClockDropsNoEntryThatAMSKeeps(t *testing.T) {
	v, _, err := merge(t, `{"version":1,"cursor":"c","current":true,"scope":{"stores":["s"],"since":0,"pruned":100},
		"entries":[{"kind":"token","id":"pruned","expires":100},{"kind":"token","id":"kept","expires":101}]}`)
	Must(t, err)
	v.prune(t.Context())
	Equal(t, "entries left", v.checker.Revoked.Len(), 1)
	Equal(t, "has the entry that AMS keeps", v.checker.Revoked.Has(revocation.Token, "kept"), true)
}

func FuzzFeed(f *testing.F) {
	f.Add(`{"version":1,"cursor":"c","current":true,"entries":[{"kind":"user","id":"1","epoch":2,"expires":3}],` +
		`"keys":{"keys":[{"kty":"OKP","crv":"Ed25519","x":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"}]}}`)
	f.Add(`{"version":1,"cursor":"c","entries":[],` +
		`"keys":{"keys":[{"kty":"RSA","n":"AQAB","e":"AQAB"},{"kty":"EC","crv":"P-256","x":"AA","y":"AA"}]}}`)
	f.Fuzz(func(t *testing.T, body string) {
		v, page, err := merge(t, body)
		if err != nil {
			return
		}
		for _, e := range page.Entries {
			_, unknown := e.Kind.MarshalText()
			Must(t, unknown)
			Equal(t, "the entry holds", v.checker.Revoked.Covers(e), true)
		}
	})
}
