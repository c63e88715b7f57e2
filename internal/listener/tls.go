package listener

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/tls"
	"io"
	"slices"
	"sync/atomic"
)

// TLS is what new connections are offered. Call Set before the first comes.
type TLS struct{ configs atomic.Pointer[tlsConfigs] }

type tlsConfigs struct{ anyCurve, onlyP256 *tls.Config }

// Set may be called at any time. Without ticketKeys, session tickets are sealed with keys of each
// listener's own, which outlast a Set and not a restart.
func (t *TLS) Set(certificate tls.Certificate, minVersion uint16, ticketKeys [][32]byte) {
	if key, ok := certificate.PrivateKey.(*ecdsa.PrivateKey); ok {
		certificate.PrivateKey = deterministicKey{key}
	}
	anyCurve := &tls.Config{
		MinVersion: minVersion,
		// A TLS 1.3 client that was asked for a second hello has lost its turn, and needs one for the signature.
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			return &certificate, awaitTurn(hello)
		},
	}
	if len(ticketKeys) > 0 {
		anyCurve.SetSessionTicketKeys(ticketKeys)
	}
	onlyP256 := anyCurve.Clone()
	onlyP256.CurvePreferences = []tls.CurveID{tls.CurveP256}
	t.configs.Store(&tlsConfigs{anyCurve, onlyP256})
}

// configFor is called once the client's whole hello has been read, and before anything is computed.
func (t *TLS) configFor(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	if err := awaitTurn(hello); err != nil {
		return nil, err
	}
	// Go's P-256 is faster than its X25519. On TLS 1.3 the client has already sent a key, and asking
	// for another would cost a round trip.
	tls13 := slices.Contains(hello.SupportedVersions, tls.VersionTLS13)
	if !tls13 && slices.Contains(hello.SupportedCurves, tls.CurveP256) {
		return t.configs.Load().onlyP256, nil
	}
	return t.configs.Load().anyCurve, nil
}

// deterministicKey signs by RFC 6979, as tokens are signed, which is faster. No message is
// signed twice, since each handshake has a random value of the server's in it.
type deterministicKey struct{ *ecdsa.PrivateKey }

func (k deterministicKey) Sign(_ io.Reader, digest []byte, hash crypto.SignerOpts) ([]byte, error) {
	return k.PrivateKey.Sign(nil, digest, hash)
}
