// Package keyfile keeps the signing keys on disk, and their schedule in the settings.
package keyfile

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/keys/keyread"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/internal/util/atomicfile"
	"github.com/wonlycloud/ams/jwtutil"
)

// FirstKey is the key that is used, and made at the first start, if none is listed.
const FirstKey = "keys/default.pem"

// ErrNoKey means that no key is listed and the first start is still to come.
var ErrNoKey = errors.New(`there is no key yet; "ams serve" makes one at its first start`)

// ErrRevoked means that every key of the settings is revoked.
var ErrRevoked = errors.New(`the key is revoked, and no other is listed; list the other nodes' new key, ` +
	`or make one with "ams keys rotate"`)

// Schedule returns the keys that the settings list, or else FirstKey.
func Schedule(c *settings.Config) []settings.Key {
	if len(c.Keys) == 0 {
		return []settings.Key{{File: c.Resolve(FirstKey)}}
	}
	return c.Keys
}

// Load reads the keys of the Schedule, in its order, and reports all problems together. With
// key_rotation the ring may be empty. A key that this machine knows to be revoked keeps its index; see IsRevoked.
func Load(c *settings.Config) (jwtutil.Ring, error) {
	if len(c.Keys) == 0 && c.SharedStore() {
		if c.KeyRotation.On() {
			return nil, nil
		}
		return nil, errors.New(`keys: with a shared store, set key_rotation.seal_secret, ` +
			`or else every node must list the same keys; ` +
			`make the first with "ams keys rotate" and copy it to the others`)
	}
	ring, err := load(c)
	if errors.Is(err, ErrNoKey) && c.KeyRotation.On() {
		return nil, nil
	}
	usable := slices.DeleteFunc(slices.Clone(ring), IsRevoked)
	if err == nil && len(usable) == 0 && len(ring) > 0 && !c.KeyRotation.On() {
		err = fmt.Errorf("keys: %s: %w", Schedule(c)[0].File, ErrRevoked)
	}
	return ring, err
}

func load(c *settings.Config) (jwtutil.Ring, error) {
	var ring jwtutil.Ring
	var problems []error
	revoked := Revoked(c)
	for i, entry := range Schedule(c) {
		if entry.File == "" {
			continue // the settings have reported it
		}
		key, err := Read(c.Files, entry.File)
		if errors.Is(err, fs.ErrNotExist) && len(c.Keys) > 0 {
			if renamed, renamedErr := Read(settings.Files{}, entry.File+revokedSuffix); renamedErr == nil {
				key, err = renamed, nil
			}
		}
		if err == nil && slices.Contains(revoked, key.ID()) {
			key.RetireAt = revokedAt
			ring = append(ring, key.WithSigner(nil))
			continue
		}
		if err == nil && entry.Agent != "" {
			if key, err = throughAgent(key, entry.Agent); err != nil {
				err = fmt.Errorf("%s: %w", entry.File, err)
			}
		}
		switch {
		case errors.Is(err, fs.ErrNotExist) && len(c.Keys) == 0:
			return nil, ErrNoKey
		case len(c.Keys) == 0 && err != nil:
			return nil, err
		case errors.Is(err, fs.ErrNotExist):
			err = fmt.Errorf(`%w; copy it here, or make it with "ams keys generate"`, err)
		case err == nil && slices.ContainsFunc(ring, func(k jwtutil.Key) bool { return k.ID() == key.ID() }):
			err = fmt.Errorf("%s holds a key that is listed already", entry.File)
		}
		if err != nil {
			problems = append(problems, fmt.Errorf("keys[%d].file: %w", i, err))
			continue
		}
		key.SignFrom, key.RetireAt = entry.SignFrom, entry.RetireAt
		ring = append(ring, key)
	}
	return ring, errors.Join(problems...)
}

// Read returns the one key of a file.
func Read(files settings.Files, path string) (jwtutil.Key, error) {
	keys, err := keyread.File(path, files.Read)
	if err != nil {
		return jwtutil.Key{}, err
	}
	if len(keys) > 1 {
		return jwtutil.Key{}, fmt.Errorf("%s holds %d keys; give each a file of its own", path, len(keys))
	}
	return keys[0], nil
}

// New is a key that has been made and not yet saved.
type New struct {
	jwtutil.Key
	pem []byte
}

// Generate makes a key for ES256, EdDSA or RS256, in any letter case.
func Generate(algorithm string) (New, error) {
	var private crypto.Signer
	var err error
	switch strings.ToUpper(algorithm) {
	case "ES256":
		private, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case "EDDSA":
		_, private, err = ed25519.GenerateKey(rand.Reader)
	case "RS256":
		private, err = rsa.GenerateKey(rand.Reader, 2048)
	default:
		err = fmt.Errorf("unsupported algorithm %q; use ES256, EdDSA or RS256", algorithm)
	}
	if err != nil {
		return New{}, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		return New{}, err
	}
	data := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	keys, err := jwtutil.ParseKeys(data)
	if err != nil {
		return New{}, err
	}
	return New{keys[0], data}, nil
}

// PEM returns the private key.
func (n New) PEM() string { return string(n.pem) }

// Name returns a path for the key, relative to the settings file.
func (n New) Name(now time.Time) string {
	return "keys/" + now.UTC().Format("2006-01-02") + "-" + n.ID()[:8] + ".pem"
}

// Save writes the key with mode 0600. It fails with fs.ErrExist rather than replace a file.
func (n New) Save(path string) error {
	if err := atomicfile.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	err := atomicfile.Create(path, atomicfile.Bytes(n.pem))
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w, and a key is never overwritten", path, fs.ErrExist)
	}
	return err
}

// PublicPEM returns the public half of a key, as "openssl pkey -pubout" writes it.
func PublicPEM(key jwtutil.Key) ([]byte, error) {
	der, err := x509.MarshalPKIXPublicKey(key.Public())
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}), err
}

// Files returns the file of each listed key that can be read, by its kid.
func Files(c *settings.Config) map[string]string {
	files := map[string]string{}
	for _, entry := range Schedule(c) {
		if key, err := Read(settings.Files{}, entry.File); err == nil {
			files[key.ID()] = entry.File
		}
	}
	return files
}
