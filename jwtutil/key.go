package jwtutil

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const (
	minRSABits = 2048
	supported  = "use P-256 (ES256), Ed25519 (EdDSA) or RSA of 2048 bits or more (RS256)"
)

// Key is a public key, with its private half where it can sign, and its place
// in the schedule. Get one from ParseKeys.
type Key struct {
	// SignFrom is when it may start to sign; zero means that it always could.
	SignFrom time.Time
	// RetireAt is when its tokens start to fail; zero means never.
	RetireAt time.Time

	jwk     jwk
	method  jwt.SigningMethod
	public  crypto.PublicKey
	private crypto.Signer
	outside Signer
}

// ID returns the kid, which is the key's RFC 7638 thumbprint.
func (k Key) ID() string { return k.jwk.Kid }

// Algorithm returns the one algorithm that the key is used with.
func (k Key) Algorithm() string { return k.jwk.Alg }

// Public returns the public half.
func (k Key) Public() crypto.PublicKey { return k.public }

// CanSign reports whether the private half is there, or a Signer for it.
func (k Key) CanSign() bool { return k.private != nil || k.outside != nil }

// Signer signs with a private key that is outside this process.
type Signer interface {
	// SignMessage returns the signature of a whole message as a token has it (RFC 7518).
	SignMessage(message []byte) ([]byte, error)
}

// WithSigner returns the key with a Signer in place of its private half; with nil, it only verifies.
func (k Key) WithSigner(s Signer) Key {
	k.private, k.outside = nil, s
	return k
}

// Retired reports whether the key's tokens fail at now.
func (k Key) Retired(now time.Time) bool { return !k.RetireAt.IsZero() && !now.Before(k.RetireAt) }

// String names the key, so that formatting one never prints the private half.
func (k Key) String() string { return k.Algorithm() + " key " + k.ID() }

// ParseKeys reads a JWKS, or every key in PEM: PKCS#8, PKCS#1 and SEC1 private keys,
// and PKIX and PKCS#1 public keys. It fails if there is none, or on one that is
// encrypted, weak, cut off or of an unsupported type.
func ParseKeys(data []byte) (Ring, error) {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff")))
	if bytes.HasPrefix(data, []byte("{")) {
		keys, err := ParseJWKS(data)
		if err == nil && len(keys) == 0 {
			err = errors.New("the JWKS has no keys")
		}
		return keys, err
	}
	blocks := bytes.Count(data, []byte("-----BEGIN"))
	var keys []Key
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		blocks--
		if block.Type == "EC PARAMETERS" {
			continue
		}
		key, err := parseBlock(block)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	if blocks > 0 {
		return nil, errors.New("a PEM block is cut off or damaged")
	}
	if len(keys) == 0 {
		return nil, errors.New(`no PEM key found; a key starts with a "-----BEGIN" line`)
	}
	return keys, nil
}

func parseBlock(block *pem.Block) (Key, error) {
	if block.Type == "ENCRYPTED PRIVATE KEY" || strings.Contains(block.Headers["Proc-Type"], "ENCRYPTED") {
		return Key{}, errors.New(`the key is encrypted; decrypt it with "openssl pkey -in OLD -out NEW"`)
	}
	var parsed crypto.PublicKey // or a private key: x509 returns both as any
	var err error
	switch block.Type {
	case "PRIVATE KEY":
		parsed, err = x509.ParsePKCS8PrivateKey(block.Bytes)
	case "RSA PRIVATE KEY":
		parsed, err = x509.ParsePKCS1PrivateKey(block.Bytes)
	case "EC PRIVATE KEY":
		parsed, err = x509.ParseECPrivateKey(block.Bytes)
	case "PUBLIC KEY":
		parsed, err = x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		parsed, err = x509.ParsePKCS1PublicKey(block.Bytes)
	default:
		return Key{}, fmt.Errorf("unsupported PEM block %.40q; %s", block.Type, supported)
	}
	if err != nil {
		return Key{}, fmt.Errorf("unsupported or damaged %s (%w); %s", strings.ToLower(block.Type), err, supported)
	}
	private, isPrivate := parsed.(crypto.Signer)
	if !isPrivate {
		return newKey(parsed)
	}
	key, err := newKey(private.Public())
	key.private = private
	return key, err
}

func newKey(public crypto.PublicKey) (Key, error) {
	key := Key{public: public}
	switch public := public.(type) {
	case *ecdsa.PublicKey:
		if public.Curve != elliptic.P256() {
			return Key{}, fmt.Errorf("unsupported curve %s; %s", public.Params().Name, supported)
		}
		point, err := public.Bytes()
		if err != nil {
			return Key{}, err
		}
		key.method = es256
		key.jwk = jwk{Kty: "EC", Crv: "P-256", X: encode(point[1:33]), Y: encode(point[33:])}
	case ed25519.PublicKey:
		key.method = jwt.SigningMethodEdDSA
		key.jwk = jwk{Kty: "OKP", Crv: "Ed25519", X: encode(public)}
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < minRSABits {
			return Key{}, fmt.Errorf("weak RSA key of %d bits; %s", bits, supported)
		}
		key.method = jwt.SigningMethodRS256
		key.jwk = jwk{Kty: "RSA", N: encode(public.N.Bytes()), E: encode(big.NewInt(int64(public.E)).Bytes())}
	default:
		return Key{}, fmt.Errorf("unsupported type of key %T; %s", public, supported)
	}
	members, err := json.Marshal(key.jwk)
	if err != nil {
		return Key{}, err
	}
	thumbprint := sha256.Sum256(members)
	key.jwk.Kid, key.jwk.Alg, key.jwk.Use = encode(thumbprint[:]), key.method.Alg(), "sig"
	return key, nil
}
