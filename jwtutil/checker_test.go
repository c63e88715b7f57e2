package jwtutil

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/revocation"
)

var now = time.Unix(1893456000, 0)

func generate(t testing.TB, algorithm string) Key {
	var private crypto.Signer
	var err error
	switch algorithm {
	case "ES256":
		private, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case "EdDSA":
		_, private, err = ed25519.GenerateKey(rand.Reader)
	default:
		private, err = rsa.GenerateKey(rand.Reader, 2048)
	}
	Must(t, err)
	key, err := newKey(private.Public())
	Must(t, err)
	key.private = private
	return key
}

func plainClaims() Claims {
	return Claims{
		Issuer: "iss", Audience: "aud", Username: "18800000001", Attitude: Write,
		IssuedAt: now.Unix(), ExpiresAt: now.Unix() + 60, ID: "id", Epoch: 5,
	}
}

func newChecker() *Checker {
	return &Checker{Issuer: "iss", Audience: "aud", Leeway: 30 * time.Second, Revoked: new(revocation.List)}
}

func sign(t testing.TB, ring Ring, c Claims) string {
	token, err := ring.Sign(c, now)
	Must(t, err)
	return token
}

func wantError(t *testing.T, c *Checker, token string, ring Ring, at time.Time, want error) {
	t.Helper()
	if _, err := c.Check(token, ring, at); !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func TestEachAlgorithmVerifiesThroughItsJWKS(t *testing.T) {
	for _, algorithm := range []string{"ES256", "EdDSA", "RS256"} {
		ring := Ring{generate(t, algorithm)}
		public, err := ParseKeys(ring.JWKS(now))
		Must(t, err)
		claims, err := newChecker().Check(sign(t, ring, plainClaims()), public, now)
		Must(t, err)
		Equal(t, algorithm, claims, plainClaims())
		_, err = public.Sign(claims, now)
		Equal(t, "signing with a public key", err, ErrNoSigner)
	}
}

func TestRefusals(t *testing.T) {
	key, other := generate(t, "ES256"), generate(t, "EdDSA")
	publicDER, err := x509.MarshalPKIXPublicKey(key.public)
	Must(t, err)
	type draft struct {
		*jwt.Token
		claims jwt.MapClaims
		key    crypto.PrivateKey
	}
	using := func(method jwt.SigningMethod, key crypto.PrivateKey) func(*draft) {
		return func(d *draft) { d.Method, d.Header["alg"], d.key = method, method.Alg(), key }
	}
	for why, spoil := range map[string]func(*draft){
		"":                      func(d *draft) { d.claims["aud"] = []string{"other", "aud"} },
		"alg none":              using(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType),
		"algorithm is HS256":    using(jwt.SigningMethodHS256, publicDER),
		"algorithm is EdDSA":    using(jwt.SigningMethodEdDSA, other.private),
		"signature is wrong":    using(jwt.SigningMethodES256, generate(t, "ES256").private),
		"missing or unknown":    func(d *draft) { d.Header["alg"] = "ES999" },
		"own key (jwk":          func(d *draft) { d.Header["jwk"] = key.jwk },
		"jku":                   func(d *draft) { d.Header["jku"] = "http://127.0.0.1:1/" },
		"x5c":                   func(d *draft) { d.Header["x5c"] = []string{} },
		"extension (crit)":      func(d *draft) { d.Header["crit"] = []string{"b64"} },
		"type (typ)":            func(d *draft) { d.Header["typ"] = []string{"JWT"} },
		"no key id":             func(d *draft) { delete(d.Header, "kid") },
		"unknown or retired":    func(d *draft) { d.Header["kid"] = "../key" },
		"issuer":                func(d *draft) { d.claims["iss"] = "other" },
		"audience":              func(d *draft) { delete(d.claims, "aud") },
		"no expiry":             func(d *draft) { delete(d.claims, "exp") },
		"longer than 30 days":   func(d *draft) { d.claims["exp"] = now.AddDate(0, 2, 0).Unix() },
		"not valid yet":         func(d *draft) { d.claims["nbf"] = now.Unix() + 31 },
		"issued in the future":  func(d *draft) { d.claims["iat"] = now.Unix() + 301 },
		"no id":                 func(d *draft) { delete(d.claims, "jti") },
		"differs from its":      func(d *draft) { d.claims["sub"] = "18800000002" },
		"neither read nor":      func(d *draft) { d.claims["attitude"] = "admin" },
		"only some of":          func(d *draft) { d.claims["resource"] = "lock" },
		"newer than this":       func(d *draft) { d.claims["ver"] = 2 },
		"longer than 8 KiB":     func(d *draft) { d.claims["pad"] = strings.Repeat("x", 8<<10) },
		"three base64url parts": func(d *draft) { d.claims["username"] = 1 },
	} {
		claims := jwt.MapClaims{
			"iss": "iss", "aud": "aud", "sub": "18800000001", "username": "18800000001",
			"attitude": "read", "exp": now.Unix() + 60, "jti": "id",
		}
		d := draft{jwt.NewWithClaims(jwt.SigningMethodES256, claims), claims, key.private}
		d.Header["kid"] = key.ID()
		spoil(&d)
		token, err := d.SignedString(d.key)
		Must(t, err)
		if _, err = newChecker().Check(token, Ring{key, other}, now); why == "" {
			Must(t, err)
			continue
		}
		Fails(t, err, why)
		Equal(t, why+" is ErrInvalid", errors.Is(err, ErrInvalid), true)
	}
}

func TestRememberedTokenIsStillCheckedOnEveryCall(t *testing.T) {
	ring := Ring{generate(t, "ES256")}
	shared := plainClaims()
	shared.Owner, shared.Resource, shared.Grant = "18800000002", "lock", "grant"
	token, sharedToken := sign(t, ring, plainClaims()), sign(t, ring, shared)
	remembering := func() *Checker {
		c := newChecker()
		wantError(t, c, token, ring, now, nil)
		wantError(t, c, sharedToken, ring, now, nil)
		Equal(t, "remembered", c.seen.Len(), 2)
		return c
	}
	c := remembering()
	wantError(t, c, token, ring, now.Add(89*time.Second), nil)
	wantError(t, c, token, ring, now.Add(90*time.Second), ErrExpired)
	wantError(t, c, sharedToken, ring, now.Add(60*time.Second), ErrExpired)
	retiring := Ring{ring[0]}
	retiring[0].RetireAt = now.Add(time.Second)
	wantError(t, c, token, retiring, now, nil)
	wantError(t, c, token, retiring, now.Add(time.Second), ErrUnknownKey)
	wantError(t, c, token, Ring{}, now, ErrUnknownKey)
	for i := range token {
		changed := []byte(token)
		changed[i] ^= 1
		wantError(t, c, string(changed), ring, now, ErrInvalid)
	}
	Equal(t, "remembered after forgeries", c.seen.Len(), 2)
	for entry, want := range map[revocation.Entry]error{
		{Kind: revocation.Token, ID: "id"}:                          ErrRevoked,
		{Kind: revocation.Lists, ID: revocation.AllLists, Epoch: 1}: ErrRevoked,
		{Kind: revocation.Grant, ID: "grant"}:                       ErrRevoked,
		{Kind: revocation.User, ID: "18800000001", Epoch: 6}:        ErrRevoked,
		{Kind: revocation.User, ID: "18800000001", Epoch: 5}:        nil,
	} {
		c := remembering()
		c.Revoked.Add(entry)
		wantError(t, c, sharedToken, ring, now, want)
	}
}

func TestMemoryOfTokensIsBounded(t *testing.T) {
	ring, c := Ring{generate(t, "EdDSA")}, newChecker()
	wantError(t, c, sign(t, ring, plainClaims()), ring, now, nil)
	for i := range 2 * cachedTokens {
		c.seen.Put([32]byte{byte(i), byte(i >> 8), byte(i >> 16)}, &signed{})
	}
	Equal(t, "within the bound", c.seen.Len() <= cachedTokens, true)
}

func TestEverySpellingOfADeletedTokenIsDeleted(t *testing.T) {
	ring, c := Ring{generate(t, "ES256")}, newChecker()
	token := sign(t, ring, plainClaims())
	cut := strings.LastIndexByte(token, '.') + 1
	signature, err := base64.RawURLEncoding.DecodeString(token[cut:])
	Must(t, err)
	s := new(big.Int).SetBytes(signature[32:])
	s.Sub(elliptic.P256().Params().N, s).FillBytes(signature[32:])
	spellings := []string{token, token[:cut] + encode(signature), token[:cut+4] + "\n" + token[cut+4:]}
	for _, spelling := range spellings {
		wantError(t, c, spelling, ring, now, nil)
	}
	c.Revoked.Add(revocation.Entry{Kind: revocation.Token, ID: "id"})
	for _, spelling := range spellings {
		wantError(t, c, spelling, ring, now, ErrRevoked)
	}
}

func TestNeed(t *testing.T) {
	plain := Claims{Username: "guest", Attitude: Read}
	shared := Claims{Username: "guest", Attitude: Write, Owner: "owner", Resource: "lock", Grant: "g"}
	for need, want := range map[Need]struct{ plain, shared bool }{
		{}:                                   {true, false},
		{Attitude: Write}:                    {false, false},
		{Attitude: "admin"}:                  {false, false},
		{Resource: "lock"}:                   {false, true},
		{Resource: "gate"}:                   {false, false},
		{Resource: "lock", AllowPlain: true}: {true, true},
		{Resource: "lock", AllowPlain: true, Owner: "owner"}: {false, true},
		{Resource: "lock", AllowPlain: true, Owner: "guest"}: {true, false},
	} {
		Equal(t, fmt.Sprintf("a plain token meets %+v", need), need.Check(plain) == nil, want.plain)
		Equal(t, fmt.Sprintf("a shared token meets %+v", need), need.Check(shared) == nil, want.shared)
	}
}

func FuzzCheck(f *testing.F) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	key, err := newKey(private.Public())
	Must(f, err)
	key.private = private
	ring, c := Ring{key}, newChecker()
	genuine := sign(f, ring, plainClaims())
	payload, err := base64.RawURLEncoding.DecodeString(strings.Split(genuine, ".")[1])
	Must(f, err)
	f.Add(genuine, payload)
	f.Add("e30.e30.", []byte(`{"exp":1e300,"aud":[1]}`))
	f.Fuzz(func(t *testing.T, token string, payload []byte) {
		if claims, err := c.Check(token, ring, now); err == nil {
			Equal(t, "claims of an accepted token", claims, plainClaims())
		}
		text := strings.Split(genuine, ".")[0] + "." + encode(payload)
		claims, err := c.Check(text+"."+encode(ed25519.Sign(private, []byte(text))), ring, now)
		incomplete := claims.ID == "" || claims.Username == "" || !claims.Attitude.Allows(Read)
		expired := claims.ExpiresAt+30 <= now.Unix()
		if err == nil && (incomplete || expired) {
			t.Fatalf("accepted %+v", claims)
		}
	})
}
