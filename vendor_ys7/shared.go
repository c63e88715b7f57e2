package vendor_ys7

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"strings"
	"time"
)

const (
	peekEvery   = 50 * time.Millisecond
	peekTimeout = 200 * time.Millisecond
	peekPause   = 2 * time.Second
	// patientTimeout is for the reads and writes whose failure would cost a call to ys7.
	patientTimeout = 3 * time.Second
)

// Shared is where several nodes keep what they know of ys7, so that it sees the calls of
// one. Values are encrypted. While its methods fail, each node goes on by itself.
type Shared interface {
	// Load returns nil for a name that has no value.
	Load(ctx context.Context, name string) ([]byte, error)
	Save(ctx context.Context, name string, value []byte, ttl time.Duration) error
	// Lock waits for a lock that lapses after ttl.
	Lock(ctx context.Context, name string, ttl time.Duration) (unlock func(), err error)
}

// sealer encrypts states under a key that follows from the credentials, so that a reader
// of the shared place gets no token, and nodes with other credentials share nothing.
type sealer struct {
	aead   cipher.AEAD
	prefix string
}

func newSealer(config Config) (sealer, error) {
	material, err := hkdf.Key(sha256.New, []byte(config.AppSecret), []byte(config.AppKey), "ams ys7 state 1 "+config.BaseURL, 40)
	if err != nil {
		return sealer{}, err
	}
	block, err := aes.NewCipher(material[:32])
	if err != nil {
		return sealer{}, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return sealer{aead, hex.EncodeToString(material[32:]) + ":"}, err
}

// pauseName lacks the prefix's colon, so that no account has the same name.
func (s sealer) pauseName() string { return strings.TrimSuffix(s.prefix, ":") + "-pause" }

// load takes over the shared state if it is later than this node's.
func (c *Client) load(ctx context.Context, accountID string, timeout time.Duration) state {
	s, err := read[state](ctx, c, c.sealer.prefix+accountID, timeout)
	if s.nextPeek = c.now().Add(peekEvery); err != nil {
		s.nextPeek = c.now().Add(peekPause)
	}
	return c.keep(accountID, s)
}

// read returns a shared value, which is zero where there is none or it cannot be opened.
func read[T state | pause](ctx context.Context, c *Client, name string, timeout time.Duration) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var value, zero T
	sealed, err := c.config.Shared.Load(ctx, name)
	if data, err := c.sealer.aead.Open(nil, nil, sealed, []byte(name)); err != nil || json.Unmarshal(data, &value) != nil {
		value = zero
	}
	return value, err
}

func (c *Client) write(ctx context.Context, name string, value any, ttl time.Duration) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patientTimeout)
	defer cancel()
	data, err := json.Marshal(value)
	if err == nil {
		err = c.config.Shared.Save(ctx, name, c.sealer.aead.Seal(nil, nil, data, []byte(name)), ttl)
	}
	if err != nil {
		c.config.Logger.Warn("cannot share the ys7 token or pause with the other nodes", "error", err)
	}
}
