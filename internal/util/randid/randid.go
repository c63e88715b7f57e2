// Package randid makes the ids of tokens and grants.
package randid

import (
	"crypto/rand"
	"encoding/base64"
)

// New returns 128 random bits as 22 characters of base64url.
func New() string {
	var id [16]byte
	rand.Read(id[:])
	return base64.RawURLEncoding.EncodeToString(id[:])
}
