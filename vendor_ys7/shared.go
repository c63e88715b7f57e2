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
	// longTimeout is for the reads and writes of Shared whose failure would cost an extra call to ys7.
	longTimeout = 3 * time.Second
)

// Shared stores ys7's tokens and the back-off for several nodes, so that together they make no more
// calls than one would. Values are encrypted. While its methods fail, each node goes on by itself.
type Shared interface {
	// Load returns nil for a name that has no value.
	Load(ctx context.Context, name string) ([]byte, error)
	Save(ctx context.Context, name string, value []byte, ttl time.Duration) error
	// Lock waits for a lock that lapses after ttl.
	Lock(ctx context.Context, name string, ttl time.Duration) (unlock func(), err error)
}

// sealer encrypts states under a key derived from the credentials, so that a reader
// of the shared store gets no token, and nodes with other credentials share nothing.
type sealer struct {
	aead   cipher.AEAD
	prefix string
}

func newSealer(config Config) (sealer, error) {
	info := "ams ys7 state 1 " + config.BaseURL
	material, err := hkdf.Key(sha256.New, []byte(config.AppSecret), []byte(config.AppKey), info, 40)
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

// load adopts the shared state if it is newer than this node's.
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
	data, openErr := c.sealer.aead.Open(nil, nil, sealed, []byte(name))
	if openErr != nil || json.Unmarshal(data, &value) != nil {
		value = zero
	}
	return value, err
}

func (c *Client) write(ctx context.Context, name string, value any, ttl time.Duration) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), longTimeout)
	defer cancel()
	data, err := json.Marshal(value)
	if err == nil {
		err = c.config.Shared.Save(ctx, name, c.sealer.aead.Seal(nil, nil, data, []byte(name)), ttl)
	}
	if err != nil {
		c.config.Logger.Warn("cannot share the ys7 token or pause with the other nodes", "error", err)
	}
}
