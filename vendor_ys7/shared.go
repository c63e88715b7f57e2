package vendor_ys7

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"time"
)

const (
	peekEvery   = 50 * time.Millisecond
	peekTimeout = 200 * time.Millisecond
	peekPause   = 2 * time.Second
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

// load takes over the shared state if it is later than this node's.
func (c *Client) load(ctx context.Context, accountID string) state {
	ctx, cancel := context.WithTimeout(ctx, peekTimeout)
	defer cancel()
	name := c.sealer.prefix + accountID
	var s state
	sealed, err := c.config.Shared.Load(ctx, name)
	if data, err := c.sealer.aead.Open(nil, nil, sealed, []byte(name)); err != nil || json.Unmarshal(data, &s) != nil {
		s = state{}
	}
	if s.nextPeek = c.now().Add(peekEvery); err != nil {
		s.nextPeek = c.now().Add(peekPause)
	}
	return c.keep(accountID, s)
}

func (c *Client) save(ctx context.Context, accountID string, s state) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	name := c.sealer.prefix + accountID
	data, err := json.Marshal(s)
	if err == nil {
		sealed := c.sealer.aead.Seal(nil, nil, data, []byte(name))
		err = c.config.Shared.Save(ctx, name, sealed, s.keepFor(c.now(), c.minRegetInterval()))
	}
	if err != nil {
		c.config.Logger.Warn("cannot share the ys7 token with the other nodes", "error", err)
	}
}
