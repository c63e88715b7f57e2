package jwtutil

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
)

// jwk lists the members of a thumbprint first and in alphabetical order: with the
// last three empty, its JSON is the input that RFC 7638 hashes.
type jwk struct {
	Crv string `json:"crv,omitempty"`
	E   string `json:"e,omitempty"`
	Kty string `json:"kty"`
	N   string `json:"n,omitempty"`
	X   string `json:"x,omitempty"`
	Y   string `json:"y,omitempty"`

	Kid string `json:"kid,omitempty"`
	Alg string `json:"alg,omitempty"`
	Use string `json:"use,omitempty"`
}

type keySet struct {
	Keys []jwk `json:"keys"`
}

func encode(b []byte) string { return base64.RawURLEncoding.EncodeToString(b) }

// ParseJWKS reads a key set as AMS publishes it, which may be empty. A kid must
// be its key's thumbprint, so that one name can never stand for two keys.
func ParseJWKS(data []byte) (Ring, error) {
	var set keySet
	if err := json.Unmarshal(data, &set); err != nil {
		return nil, fmt.Errorf("not a JWKS: %w", err)
	}
	if set.Keys == nil {
		return nil, errors.New(`not a JWKS: it has no "keys" list`)
	}
	keys := make([]Key, len(set.Keys))
	for i, j := range set.Keys {
		key, err := j.key()
		switch {
		case err != nil:
			return nil, fmt.Errorf("JWKS keys[%d]: %w", i, err)
		case j.Kid != "" && j.Kid != key.ID():
			const problem = "its kid is not its RFC 7638 thumbprint, so AMS did not publish it"
			return nil, fmt.Errorf("JWKS keys[%d]: %s", i, problem)
		case j.Alg != "" && j.Alg != key.Algorithm(), j.Use != "" && j.Use != "sig":
			return nil, fmt.Errorf("JWKS keys[%d]: it is not for %s signatures", i, key.Algorithm())
		}
		keys[i] = key
	}
	return keys, nil
}

func (j jwk) key() (Key, error) {
	decode := base64.RawURLEncoding.DecodeString
	x, errX := decode(j.X)
	y, errY := decode(j.Y)
	n, errN := decode(j.N)
	e, errE := decode(j.E)
	if err := errors.Join(errX, errY, errN, errE); err != nil {
		return Key{}, err
	}
	switch {
	case j.Kty == "EC" && j.Crv == "P-256":
		public, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{4}, x, y))
		if err != nil {
			return Key{}, err
		}
		return newKey(public)
	case j.Kty == "OKP" && j.Crv == "Ed25519" && len(x) == ed25519.PublicKeySize:
		return newKey(ed25519.PublicKey(x))
	case j.Kty == "RSA" && len(e) > 0 && len(e) <= 4:
		return newKey(&rsa.PublicKey{N: new(big.Int).SetBytes(n), E: int(new(big.Int).SetBytes(e).Int64())})
	}
	return Key{}, fmt.Errorf("unsupported or damaged key of type %.20q; %s", j.Kty, supported)
}
