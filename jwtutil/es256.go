package jwtutil

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/sha256"
	"errors"
	"math/big"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// deterministicES256 is ES256 with the nonce of RFC 6979, which spares the standard library
// setting up a random generator for each signature. Verifiers cannot tell the difference.
//
// Fault attacks on such signatures need one message signed twice, once with a glitch. AMS
// never signs a message twice, since each token has a random jti.
type deterministicES256 struct{ *jwt.SigningMethodECDSA }

var es256 jwt.SigningMethod = deterministicES256{jwt.SigningMethodES256}

// Sign implements jwt.SigningMethod.
func (deterministicES256) Sign(message string, key any) ([]byte, error) {
	private, ok := key.(*ecdsa.PrivateKey)
	if !ok {
		return nil, jwt.ErrInvalidKeyType
	}
	sum := sha256.Sum256(append(make([]byte, 0, 1024), message...)) // a copy on the stack
	der, err := private.Sign(nil, sum[:], crypto.SHA256)
	if err != nil {
		return nil, err
	}
	// A token has the two numbers side by side, in 32 bytes each.
	var r, s big.Int
	var pair cryptobyte.String
	if input := cryptobyte.String(der); !input.ReadASN1(&pair, asn1.SEQUENCE) || !pair.ReadASN1Integer(&r) || !pair.ReadASN1Integer(&s) {
		return nil, errors.New("the signature is not two numbers")
	}
	signature := make([]byte, 64)
	r.FillBytes(signature[:32])
	s.FillBytes(signature[32:])
	return signature, nil
}
