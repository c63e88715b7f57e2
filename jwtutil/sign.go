package jwtutil

import (
	"errors"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// issuedClaims is the payload of a new token.
type issuedClaims struct {
	jwt.RegisteredClaims
	// Audience replaces the registered claim, which the library would write as a list.
	Audience    string   `json:"aud"`
	Username    string   `json:"username"`
	Attitude    Attitude `json:"attitude"`
	Scope       string   `json:"scope"`
	Owner       string   `json:"owner,omitempty"`
	Resource    string   `json:"resource,omitempty"`
	Grant       string   `json:"grant,omitempty"`
	ListsEpoch  *int64   `json:"lists_epoch,omitempty"`
	Store       string   `json:"store,omitempty"`
	MaxAttitude Attitude `json:"max_attitude,omitempty"`
	Exchange    string   `json:"exchange,omitempty"`
	Epoch       int64    `json:"epoch"`
	Version     int      `json:"ver"`
}

func newIssuedClaims(c Claims) *issuedClaims {
	issued := &issuedClaims{
		RegisteredClaims: jwt.RegisteredClaims{
			Issuer: c.Issuer, Subject: c.Username, ID: c.ID,
			IssuedAt:  jwt.NewNumericDate(time.Unix(c.IssuedAt, 0)),
			ExpiresAt: jwt.NewNumericDate(time.Unix(c.ExpiresAt, 0)),
		},
		Audience: c.Audience, Username: c.Username, Attitude: c.Attitude, Scope: c.Attitude.Scope(),
		Owner: c.Owner, Resource: c.Resource, Grant: c.Grant,
		Store: c.Store, MaxAttitude: c.MaxAttitude, Exchange: c.Exchange, Epoch: c.Epoch, Version: claimsVersion,
	}
	if c.Grant != "" {
		issued.ListsEpoch = new(c.ListsEpoch)
	}
	return issued
}

// Sign returns a token with the claims as given, plus sub, scope and ver. Give each token a new
// random ID: ES256 and EdDSA signatures are deterministic, so no message should be signed twice.
func (r Ring) Sign(c Claims, now time.Time) (string, error) {
	key, ok := r.Signer(now)
	if !ok {
		return "", ErrNoSigner
	}
	token := jwt.NewWithClaims(key.method, newIssuedClaims(c))
	token.Header["kid"] = key.ID()
	if key.outside != nil {
		token.Method = outsideMethod{key.method, key}
	}
	return token.SignedString(key.private)
}

// outsideMethod signs with a key's Signer.
type outsideMethod struct {
	jwt.SigningMethod
	key Key
}

// Sign implements jwt.SigningMethod. It verifies the signature, in case the Signer used another key.
func (m outsideMethod) Sign(message string, _ any) ([]byte, error) {
	signature, err := m.key.outside.SignMessage([]byte(message))
	if err == nil && m.Verify(message, signature, m.key.public) != nil {
		return nil, errors.New("the signature does not match the " + m.key.String())
	}
	return signature, err
}
