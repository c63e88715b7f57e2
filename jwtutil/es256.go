package jwtutil

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/sha256"
	"errors"

	"github.com/golang-jwt/jwt/v5"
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
	return sideBySide(der)
}

// sideBySide rewrites the standard library's ASN.1 signature as a token has it: two numbers of 32 bytes.
// Every length in it fits one byte, since the curve is P-256.
func sideBySide(der []byte) ([]byte, error) {
	signature, rest := make([]byte, 64), der[min(2, len(der)):]
	for _, end := range []int{32, 64} {
		if len(rest) < 2 || len(rest)-2 < int(rest[1]) {
			return nil, errSignatureForm
		}
		number := bytes.TrimPrefix(rest[2:2+int(rest[1])], []byte{0})
		if len(number) > 32 {
			return nil, errSignatureForm
		}
		copy(signature[end-len(number):], number)
		rest = rest[2+int(rest[1]):]
	}
	return signature, nil
}

var errSignatureForm = errors.New("the signature is not two numbers of P-256")
