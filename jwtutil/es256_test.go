package jwtutil

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/hex"
	"strconv"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

// The key and the signature are those of RFC 6979, A.2.5.
func TestES256IsThatOfRFC6979AndAnyVerifierTakesIt(t *testing.T) {
	secret, _ := hex.DecodeString("c9afa9d845ba75166b5c215767b1d6934e50c3db36e89b127b8a622b120f6721")
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), secret)
	if err != nil {
		t.Fatal(err)
	}
	const want = "efd48b2aacb6a8fd1140dd9cd45e81d69d2c877b56aaf991c34d0ea84eaf3716f7cb1c942d657c41d436c7a1b6e29f65f3e900dbb9aff4064dc4ab2f843acda8"
	if signature, err := es256.Sign("sample", key); hex.EncodeToString(signature) != want || es256.Alg() != "ES256" {
		t.Fatalf("%s gave %x, %v", es256.Alg(), signature, err)
	}
	// A number that starts with a zero byte is shorter in ASN.1. Sign until both R and S have had one.
	for i, shortR, shortS := 0, false, false; !shortR || !shortS; i++ {
		signature, err := es256.Sign(strconv.Itoa(i), key)
		if err != nil || jwt.SigningMethodES256.Verify(strconv.Itoa(i), signature, &key.PublicKey) != nil {
			t.Fatalf("the signature of %d fails: %v", i, err)
		}
		shortR, shortS = shortR || signature[0] == 0, shortS || signature[32] == 0
	}
}
