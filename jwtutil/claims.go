// Package jwtutil signs and checks AMS tokens, and holds the keys they are
// signed with. Downstream services want package verifier, which wraps it.
package jwtutil

import (
	"errors"
	"fmt"
)

// claimsVersion is the "ver" claim. A token without one is of version 1.
const claimsVersion = 1

// Attitude is what a token's holder may do.
type Attitude string

// Write includes Read.
const (
	Read  Attitude = "read"
	Write Attitude = "write"
)

// Allows reports whether a includes need. An unknown attitude on either side
// allows nothing.
func (a Attitude) Allows(need Attitude) bool {
	return (a == Write && need == Write) || ((a == Write || a == Read) && need == Read)
}

// Scope returns the attitude as OAuth writes it, which is the claim "scope".
func (a Attitude) Scope() string {
	if a == Write {
		return "read write"
	}
	return string(a)
}

// Claims are a token's contents. Times are Unix seconds.
type Claims struct {
	Issuer    string   `json:"iss"`
	Audience  string   `json:"aud"`
	Username  string   `json:"username"`
	Attitude  Attitude `json:"attitude"`
	IssuedAt  int64    `json:"iat"`
	ExpiresAt int64    `json:"exp"`
	ID        string   `json:"jti"`
	// Epoch is at least the epoch of every revocation of the user before the token was issued.
	// A revocation of the user with a higher epoch ends the token.
	Epoch int64 `json:"epoch,omitempty"`
	// Store names the lifetime of the store that would record the token's deletion: see revocation.Scope.
	Store string `json:"store,omitempty"`

	// Owner, Resource and Grant are set on a shared token: Owner let Username use
	// Resource. AMS does not know whether Owner really owns it.
	Owner    string `json:"owner,omitempty"`
	Resource string `json:"resource,omitempty"`
	Grant    string `json:"grant,omitempty"`
	// ListsEpoch is set on a shared token. A revocation.Lists entry with a higher epoch ends the token.
	ListsEpoch int64 `json:"lists_epoch,omitempty"`

	// MaxAttitude is the user's max_attitude, in a plain token of a user whom UMS checked. It allows nothing.
	MaxAttitude Attitude `json:"max_attitude,omitempty"`
	// Exchange is a random value in a shared token that was exchanged for a plain one. Such tokens keep the
	// plain token's ID, so without it the same message could be signed twice. Check does not return it.
	Exchange string `json:"-"`
}

// ErrForbidden is the error of a valid token that does not meet a Need.
var ErrForbidden = errors.New("token does not allow this")

// Need is what a service demands of a valid token. The zero value accepts any
// plain token and no shared one.
type Need struct {
	// Attitude is the least attitude; empty means Read.
	Attitude Attitude
	// Resource demands a token shared for exactly this resource.
	Resource string
	// Owner demands that this user shared the token, or that a plain one is theirs.
	Owner string
	// AllowPlain lets a plain token pass although Resource is set, for a route that
	// owners use too. The service then checks that the user owns the resource.
	AllowPlain bool
	// PlainRead implies AllowPlain, and a plain token then needs only Read: Attitude applies to shared
	// tokens alone. That is a door's rule, since the app unlocks with a Read token.
	PlainRead bool
}

// Check returns an error that wraps ErrForbidden unless c meets the need.
func (n Need) Check(c Claims) error {
	attitude, owner, shared := n.Attitude, c.Owner, c.Resource != ""
	if attitude == "" || (attitude == Write && n.PlainRead && !shared) {
		attitude = Read
	}
	if !shared {
		owner = c.Username
	}
	var why string
	switch {
	case !c.Attitude.Allows(attitude):
		why = "its attitude is " + string(c.Attitude)
	case shared && n.Resource == "":
		why = "it is shared for one resource, and the request names none"
	case shared && n.Resource != c.Resource:
		why = "it is shared for another resource"
	case !shared && n.Resource != "" && !n.AllowPlain && !n.PlainRead:
		why = "it is a plain token, and one shared for the resource is needed"
	case n.Owner != "" && n.Owner != owner:
		why = "it comes from another owner"
	default:
		return nil
	}
	return fmt.Errorf("%w: %s", ErrForbidden, why)
}
