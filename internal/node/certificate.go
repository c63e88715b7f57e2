package node

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/tls"
	"io"
)

// deterministicKey signs by RFC 6979, as tokens are signed, which is faster. No message is
// signed twice, since each handshake has a random value of the server's in it.
type deterministicKey struct{ *ecdsa.PrivateKey }

func (k deterministicKey) Sign(_ io.Reader, digest []byte, hash crypto.SignerOpts) ([]byte, error) {
	return k.PrivateKey.Sign(nil, digest, hash)
}

func signingDeterministically(c tls.Certificate) tls.Certificate {
	if key, ok := c.PrivateKey.(*ecdsa.PrivateKey); ok {
		c.PrivateKey = deterministicKey{key}
	}
	return c
}
