// Package pseudonym stands in for phone numbers in audit lines.
//
// A pseudonym is the number and five zero bytes, encrypted as one AES block. So all nodes with the key
// make the same one, no two numbers share one, and the key's holder can decrypt it without a list of
// users, which AMS does not have where UMS keeps them.
package pseudonym

import (
	"bytes"
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"slices"

	"github.com/wonlycloud/ams/internal/protocol/phone"
)

const (
	secretBytes = 32
	digits      = 11
	length      = 22
)

var encoding = base64.RawURLEncoding.Strict()

// Key makes pseudonyms. It must never be logged.
type Key struct {
	// Made is in Unix microseconds.
	Made   int64  `json:"made"`
	Secret []byte `json:"secret"`
}

// Keys are all the keys that a store's logs may have been written with. The first is in use.
type Keys []Key

// NewKeys returns one random key.
func NewKeys(made int64) Keys {
	secret := make([]byte, secretBytes)
	rand.Read(secret)
	return Keys{{made, secret}}
}

// Merge returns the keys of both, the oldest first. So the order of merges does not matter, and once a
// lost store is restored, its key is used again in place of the key of the store that replaced it.
func (k Keys) Merge(other Keys) Keys {
	compare := func(a, b Key) int { return cmp.Or(cmp.Compare(a.Made, b.Made), bytes.Compare(a.Secret, b.Secret)) }
	all := slices.Concat(k, other)
	slices.SortFunc(all, compare)
	return slices.CompactFunc(all, func(a, b Key) bool { return compare(a, b) == 0 })
}

// Overlaps reports whether both have a key in common.
func (k Keys) Overlaps(other Keys) bool { return len(k.Merge(other)) < len(k)+len(other) }

// Validate refuses keys that AMS could not have made.
func (k Keys) Validate() error {
	if slices.ContainsFunc(k, func(key Key) bool { return len(key.Secret) != secretBytes }) {
		return errors.New("an audit key is incomplete")
	}
	return nil
}

// Ring is keys that are ready for use, from any goroutine. The zero value has none.
type Ring struct{ blocks []cipher.Block }

// Ring prepares the keys for use, and leaves out any that is damaged.
func (k Keys) Ring() (r Ring) {
	for _, key := range k {
		if block, err := aes.NewCipher(key.Secret); err == nil {
			r.blocks = append(r.blocks, block)
		}
	}
	return r
}

// Names reports whether the ring can make a pseudonym for the text. It makes none for text that is not
// a phone number, which could be a misplaced secret.
func (r Ring) Names(number string) bool { return len(r.blocks) > 0 && phone.Valid(number) }

// Append appends the pseudonym of a number for which Names is true. It needs no escaping in JSON.
func (r Ring) Append(dst []byte, number string) []byte {
	// The block uses dst's spare capacity, since an array would escape to the heap.
	dst = slices.Grow(dst, length+aes.BlockSize)
	block := dst[len(dst)+length : len(dst)+length+aes.BlockSize]
	clear(block[copy(block, number):])
	r.blocks[0].Encrypt(block, block)
	return encoding.AppendEncode(dst, block)
}

// Number returns whom a pseudonym stands for. It is false for one that none of the keys made.
func (r Ring) Number(pseudonym []byte) (string, bool) {
	sealed, err := encoding.AppendDecode(nil, pseudonym)
	if err != nil || len(sealed) != aes.BlockSize {
		return "", false
	}
	var plain [aes.BlockSize]byte
	for _, block := range r.blocks {
		block.Decrypt(plain[:], sealed)
		if number := string(bytes.TrimRight(plain[:], "\x00")); len(number) == digits && phone.Valid(number) {
			return number, true
		}
	}
	return "", false
}
