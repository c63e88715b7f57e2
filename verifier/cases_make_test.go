package verifier

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/jwtutil"
)

const caseNow = 1_700_000_000

var b64 = base64.RawURLEncoding

type caseKey struct {
	private             crypto.Signer
	alg, kid, pem, jwks string
}

func newCaseKey(t *testing.T) func(crypto.Signer, error) caseKey {
	return func(private crypto.Signer, err error) caseKey {
		Must(t, err)
		der, err := x509.MarshalPKIXPublicKey(private.Public())
		Must(t, err)
		k := caseKey{private: private, pem: string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))}
		if ring, err := jwtutil.ParseKeys([]byte(k.pem)); err == nil {
			k.alg, k.kid, k.jwks = ring[0].Algorithm(), ring[0].ID(), string(ring.JWKS(time.Now()))
		}
		return k
	}
}

// patched returns the JSON object base with the members of patch set in it. A null in patch removes the member.
func patched(t *testing.T, base, patch string) string {
	var members, changes map[string]json.RawMessage
	Must(t, json.Unmarshal([]byte(base), &members))
	Must(t, json.Unmarshal([]byte("{"+patch+"}"), &changes))
	maps.Copy(members, changes)
	maps.DeleteFunc(members, func(_ string, value json.RawMessage) bool { return string(value) == "null" })
	data, err := json.Marshal(members)
	Must(t, err)
	return string(data)
}

func (k caseKey) signText(t *testing.T, header, payload string) string {
	text := b64.EncodeToString([]byte(header)) + "." + b64.EncodeToString([]byte(payload))
	signature, err := jwt.GetSigningMethod(k.alg).Sign(text, k.private)
	Must(t, err)
	return text + "." + b64.EncodeToString(signature)
}

func (k caseKey) header() string { return fmt.Sprintf(`{"alg":%q,"kid":%q,"typ":"JWT"}`, k.alg, k.kid) }

func (k caseKey) sign(t *testing.T, header, claims string) string {
	payload := fmt.Sprintf(`{"iss":"https://ams.example","aud":"ams","sub":"18800000001",`+
		`"username":"18800000001","attitude":"read","jti":"wge6QlPbCd4W4aCYLuBD8w","store":"s",`+
		`"iat":%d,"exp":%d,"epoch":1699999000000005,"ver":1}`, caseNow-60, caseNow+60)
	return k.signText(t, patched(t, k.header(), header), patched(t, payload, claims))
}

const shared = `"attitude":"write","owner":"13900000002","resource":"门 1","grant":"Gge6QlPbCd4W4aCYLuBD8w","lists_epoch":7`

// maker collects cases.
type maker struct {
	t     *testing.T
	key   caseKey
	cases []sharedCase
}

func (m *maker) add(verdict, name string, c sharedCase) {
	if c.Name, c.Verdict, c.Now = name, verdict, caseNow; c.Keys == "" && c.Pages == nil {
		c.Keys = m.key.jwks
	}
	if c.Token == "" && name != "an empty token" {
		c.Token = m.key.sign(m.t, "", "")
	}
	c.ReturnString = map[string]string{
		"ok":          "RETURN_SUCCESS_OK_STRING",
		"invalid":     "RETURN_INVALID_TOKEN_STRING",
		"unknown_key": "RETURN_INVALID_TOKEN_STRING",
		"expired":     "RETURN_TOKEN_NOT_EXISTS_STRING",
		"revoked":     "RETURN_TOKEN_NOT_EXISTS_STRING",
		"forbidden":   "RETURN_PERMISSION_DENIED_STRING",
		"stale":       "RETURN_SERVICE_UNAVAILABLE_STRING",
	}[verdict]
	if verdict == "ok" {
		payload, err := b64.DecodeString(strings.Split(c.Token, ".")[1])
		Must(m.t, err)
		Must(m.t, json.Unmarshal(payload, &c.Claims))
	}
	m.cases = append(m.cases, c)
}

func makeCases(t *testing.T) []sharedCase {
	m := &maker{t: t, key: newCaseKey(t)(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	m.keys()
	m.forgeries()
	m.claims()
	m.needs()
	m.doors()
	m.feeds()
	return m.cases
}

func (m *maker) keys() {
	t, key := m.t, newCaseKey(m.t)
	_, edwards, err := ed25519.GenerateKey(rand.Reader)
	all := []caseKey{m.key, key(edwards, err), key(rsa.GenerateKey(rand.Reader, 2048))}
	allPEM := all[0].pem + all[1].pem + all[2].pem
	for i, k := range all {
		token := k.sign(t, "", "")
		m.add("ok", k.alg+" by JWKS", sharedCase{Keys: k.jwks, Token: token})
		m.add("ok", k.alg+" among several PEM keys", sharedCase{Keys: allPEM, Token: token})
		m.add("unknown_key", k.alg+" with another key", sharedCase{Keys: all[(i+1)%3].jwks, Token: token})
		parts, other := strings.Split(token, "."), strings.Split(k.sign(t, "", `"attitude":"write"`), ".")
		swapped := parts[0] + "." + other[1] + "." + parts[2]
		m.add("invalid", k.alg+" with another token's claims", sharedCase{Keys: k.jwks, Token: swapped})
		zeroed := parts[0] + "." + parts[1] + "." + strings.Repeat("A", len(parts[2]))
		m.add("invalid", k.alg+" with a signature of zeros", sharedCase{Keys: k.jwks, Token: zeroed})
		m.add("invalid", k.alg+" with a longer signature", sharedCase{Keys: k.jwks, Token: token + "AAAA"})
	}
	otherKid := all[1].sign(t, `"kid":"`+m.key.kid+`"`, "")
	m.add("invalid", "the algorithm of another key", sharedCase{Keys: all[0].pem + all[1].pem, Token: otherKid})
	windowsPEM := "\ufeff" + strings.ReplaceAll(m.key.pem, "\n", "\r\n")
	m.add("ok", "a key file with a byte-order mark and CRLF", sharedCase{Keys: windowsPEM})
	offCurve := b64.EncodeToString(slices.Repeat([]byte{1}, 32))
	for _, c := range [][2]string{
		{"no key", "text"},
		{"an empty JWKS", `{"keys":[]}`},
		{"a JWKS without its list", `{}`},
		{"a PEM key that is cut off", all[1].pem + m.key.pem[:80]},
		{"a weak RSA key", key(rsa.GenerateKey(rand.Reader, 1024)).pem},
		{"another curve", key(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)).pem},
		{"a kid that is no thumbprint", strings.Replace(m.key.jwks, m.key.kid, "name", 1)},
		{"a key for another algorithm", strings.Replace(m.key.jwks, `"ES256"`, `"ES384"`, 1)},
		{"a key for encryption", strings.Replace(m.key.jwks, `"sig"`, `"enc"`, 1)},
		{"a symmetric key", `{"keys":[{"kty":"oct","k":"AAAA"}]}`},
		{"a point off the curve", fmt.Sprintf(`{"keys":[{"kty":"EC","crv":"P-256","x":%q,"y":%[1]q}]}`, offCurve)},
	} {
		m.add("bad_keys", c[0], sharedCase{Keys: c[1]})
	}
}

func (m *maker) forgeries() {
	t, token := m.t, m.key.sign(m.t, "", "")
	parts := strings.Split(token, ".")
	unsigned := func(alg string) string {
		return b64.EncodeToString([]byte(patched(t, m.key.header(), `"alg":"`+alg+`"`))) + "." + parts[1]
	}
	mac, err := jwt.SigningMethodHS256.Sign(unsigned("HS256"), []byte(m.key.pem))
	Must(t, err)
	for _, c := range [][2]string{
		{"an empty token", ""},
		{"two parts", parts[0] + "." + parts[1]},
		{"four parts", token + "."},
		{"no signature", parts[0] + "." + parts[1] + "."},
		{"a padded signature", token + "=="},
		{"a signature with stray bits", token[:len(token)-1] + string(token[len(token)-1]+1)},
		{"a space before it", " " + token},
		{"a header that is no JSON", "bm8." + parts[1] + "." + parts[2]},
		{"alg none", unsigned("none") + "."},
		{"alg NONE", unsigned("NONE") + "."},
		{"HS256 with the public key", unsigned("HS256") + "." + b64.EncodeToString(mac)},
		{"claims that are no JSON", m.key.signText(t, m.key.header(), "no")},
		{"claims that are a list", m.key.signText(t, m.key.header(), "[]")},
		{"more than 8 KiB", m.key.sign(t, "", `"pad":"`+strings.Repeat("x", 6200)+`"`)},
	} {
		m.add("invalid", c[0], sharedCase{Token: c[1]})
	}
	for _, header := range []string{
		`"alg":null`, `"alg":"ES999"`, `"jwk":{}`, `"jku":"http://127.0.0.1:1/"`, `"x5c":[]`,
		`"x5u":"http://127.0.0.1:1/"`, `"crit":["b64"]`,
		`"typ":"at+jwt"`, `"typ":["JWT"]`, `"kid":null`, `"kid":1`,
	} {
		m.add("invalid", "header "+header, sharedCase{Token: m.key.sign(t, header, "")})
	}
	m.add("unknown_key", "a kid that is a path", sharedCase{Token: m.key.sign(t, `"kid":"../key"`, "")})
	m.add("ok", "no typ", sharedCase{Token: m.key.sign(t, `"typ":null`, "")})
}

func (m *maker) claims() {
	at := func(name string, offset int) string { return fmt.Sprintf(`%q:%d`, name, caseNow+offset) }
	const month = 30 * 86400
	for _, group := range []struct {
		verdict string
		patches []string
	}{
		{"ok", []string{
			`"aud":["other","ams"]`, `"ver":null,"epoch":null,"iat":null,"store":null`,
			`"future":{"claim":1}`, fmt.Sprintf(`"exp":%d.5`, caseNow),
			at("exp", -29), at("nbf", 30), at("iat", 300), at("exp", month+300),
		}},
		{"expired", []string{at("exp", -30), shared + "," + at("exp", 0)}},
		{"invalid", []string{
			`"iss":"https://ams.example/"`, `"iss":null`, `"aud":"other"`, `"aud":null`, `"aud":[]`,
			`"aud":"ams:shared"`, `"aud":[1]`, shared + `,"aud":"other:shared"`,
			`"exp":null`, `"exp":"1700000060"`, `"exp":1e300`, `"jti":null`, `"jti":""`,
			`"sub":"18800000002"`, `"sub":null,"username":null`, `"username":18800000001`,
			`"attitude":"admin"`, `"attitude":"READ"`, `"attitude":null`, `"resource":"lock"`,
			`"owner":"13900000002","resource":"lock"`, `"grant":"g"`,
			`"ver":2`, `"epoch":"5"`, `"epoch":1.5`, at("nbf", 31), at("iat", 301), at("exp", month+301),
			`"iss":"other",` + at("exp", -30),
		}},
	} {
		for _, patch := range group.patches {
			m.add(group.verdict, "claims "+patch, sharedCase{Token: m.key.sign(m.t, "", patch), Leeway: 30})
		}
	}
	m.add("expired", "no leeway", sharedCase{Token: m.key.sign(m.t, "", at("exp", 0))})
}

func (m *maker) needs() {
	tokens := [][2]string{
		{"plain read", ""}, {"plain write", `"attitude":"write"`}, {"shared read", shared + `,"attitude":"read"`},
		{"shared write", shared}, {"separate shared write", shared + `,"aud":"ams:shared"`},
	}
	for _, c := range []struct {
		need caseNeed
		// passes has a letter for each of the tokens.
		passes string
	}{
		{caseNeed{}, "yynnn"},
		{caseNeed{Attitude: "write"}, "nynnn"},
		{caseNeed{Resource: "门 1"}, "nnyyy"},
		{caseNeed{Resource: "门 2"}, "nnnnn"},
		{caseNeed{Owner: "13900000002"}, "nnnnn"},
		{caseNeed{Attitude: "write", Resource: "门 1", Plain: "allow"}, "nynyy"},
		{caseNeed{Attitude: "write", Resource: "门 1", Plain: "read"}, "yynyy"},
		{caseNeed{Attitude: "write", Resource: "门 1", Plain: "read", Owner: "13900000002"}, "nnnyy"},
		{caseNeed{Attitude: "write", Resource: "门 1", Plain: "read", Owner: "18800000001"}, "yynnn"},
	} {
		for i, token := range tokens {
			verdict := map[byte]string{'y': "ok", 'n': "forbidden"}[c.passes[i]]
			signed := m.key.sign(m.t, "", token[1])
			m.add(verdict, fmt.Sprintf("%s for %+v", token[0], c.need), sharedCase{Token: signed, Need: c.need})
		}
	}
}

func (m *maker) doors() {
	tokens := [][2]string{
		{"plain read", ""}, {"plain write", `"attitude":"write"`},
		{"shared read", shared + `,"attitude":"read"`}, {"shared write", shared},
	}
	// passes has a letter for each of the tokens.
	for _, c := range []struct{ door, passes string }{
		{`{"lock":"门 1","owner":"18800000001"}`, "yynn"},
		{`{"lock":"门 1","owner":"13900000002"}`, "nnny"},
		{`{"lock":"门 2","owner":"13900000002"}`, "nnnn"},
		{`{"lock":"门 1","owner":null}`, "nnnn"},
		{`{"lock":"门 1","owner":""}`, "nnnn"},
		{`{"lock":"门 1","owner":" "}`, "nnnn"},
		{`{"lock":null,"owner":"18800000001"}`, "nnnn"},
		{`{"lock":"","owner":"18800000001"}`, "nnnn"},
		{`{"lock":" \t","owner":"18800000001"}`, "nnnn"},
		{`{"lock":"","owner":"13900000002"}`, "nnnn"},
		{`{"lock":null,"owner":null}`, "nnnn"},
	} {
		var door caseDoor
		Must(m.t, json.Unmarshal([]byte(c.door), &door))
		for i, token := range tokens {
			verdict := map[byte]string{'y': "ok", 'n': "forbidden"}[c.passes[i]]
			signed := m.key.sign(m.t, "", token[1])
			m.add(verdict, token[0]+" at the door "+c.door, sharedCase{Token: signed, Door: &door})
		}
	}
}

func (m *maker) feeds() {
	t := m.t
	feed := func(verdict, name, token string, patches ...string) {
		c := sharedCase{Token: token, Need: caseNeed{Resource: "门 1", Plain: "allow"}}
		for i, patch := range patches {
			page := fmt.Sprintf(`{"version":1,"cursor":"%d","current":true,"entries":[]}`, i+1)
			if i == 0 {
				page = patched(t, page, `"keys":`+m.key.jwks)
			}
			c.Pages = append(c.Pages, patched(t, page, patch))
		}
		m.add(verdict, "feed: "+name, c)
	}
	entry := func(kind, id string, epoch int64) string {
		return fmt.Sprintf(`"entries":[{"kind":%q,"id":%q,"epoch":%d,"expires":%d}]`, kind, id, epoch, caseNow+1000)
	}
	scope := func(store string, since, pruned int) string {
		return fmt.Sprintf(`"scope":{"stores":["other",%q],"since":%d,"pruned":%d}`, store, since, pruned)
	}
	plain, guest, old := m.key.sign(t, "", ""), m.key.sign(t, "", shared), m.key.sign(t, "", `"store":null`)
	deleted := entry("token", "wge6QlPbCd4W4aCYLuBD8w", 0)
	cut := strings.LastIndexByte(plain, '.') + 1
	signature, err := b64.DecodeString(plain[cut:])
	Must(t, err)
	s := new(big.Int).SetBytes(signature[32:])
	s.Sub(elliptic.P256().Params().N, s).FillBytes(signature[32:])

	feed("ok", "nothing revoked", plain, `"future":1`)
	feed("revoked", "a deleted token", plain, deleted)
	feed("revoked", "its other signature", plain[:cut]+b64.EncodeToString(signature), deleted)
	feed("revoked", "a deletion on a later page", plain, "", deleted, "")
	feed("revoked", "a deletion before the first current page", plain, deleted+`,"current":false`, "")
	feed("ok", "another token", plain, entry("token", "xge6QlPbCd4W4aCYLuBD8w", 0))
	feed("ok", "the same id of another kind", plain, entry("grant", "wge6QlPbCd4W4aCYLuBD8w", 0))
	feed("revoked", "a revoked user", plain, entry("user", "18800000001", 1699999000000006))
	feed("revoked", "a revoked guest", guest, entry("user", "18800000001", 1699999000000006))
	feed("revoked", "a lower epoch that comes later", plain,
		entry("user", "18800000001", 1699999000000006), entry("user", "18800000001", 1))
	feed("ok", "a token from after the revocation", plain, entry("user", "18800000001", 1699999000000005))
	feed("ok", "a revoked owner's guest", guest, entry("user", "13900000002", 1699999000000006))
	feed("revoked", "a removed grant", guest, entry("grant", "Gge6QlPbCd4W4aCYLuBD8w", 0))
	feed("revoked", "lost lists", guest, entry("lists", "*", 8))
	feed("ok", "a shared token from after lost lists", guest, entry("lists", "*", 7))
	feed("ok", "a plain token and lost lists", plain, entry("lists", "*", 8))
	feed("ok", "a token of the store", plain, scope("s", caseNow, 0))
	feed("revoked", "a token of another store", plain, scope("s", 0, 0), scope("new", 0, 0), "")
	feed("ok", "a store that takes over the tokens", plain, scope("new", 0, 0), scope("s", 0, 0))
	feed("ok", "no store, and issued since", old, scope("s", caseNow-60, 0))
	feed("revoked", "no store, and issued before", old, scope("s", caseNow-59, 0))
	feed("expired", "an entry that may be pruned", plain, scope("s", 0, caseNow+420))
	feed("ok", "an entry that cannot be pruned", plain, scope("s", 0, caseNow+419))
	feed("unknown_key", "a withdrawn key", plain, "", `"keys":{"keys":[]}`)
	for _, patch := range []string{
		`"current":false`, `"current":null`, `"version":2`, `"version":null`, `"cursor":null`,
		`"entries":null`, `"keys":{}`, entry("future", "x", 0), entry("token", "", 0),
		`"entries":[{"id":"x"}]`, `"entries":{}`, `"scope":[]`,
	} {
		feed("stale", "a first page with "+patch, plain, patch)
	}
	m.add("stale", "feed: a page that is no JSON", sharedCase{Pages: []string{"<html>"}})
}
