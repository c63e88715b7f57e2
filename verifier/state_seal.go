package verifier

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math"
)

// A seal follows the last line of a state file, where readers of the lines do not look. It is an HMAC
// of the head and the lines under the service's secret. So the file can be trusted even if its mode
// lets others write, as Kubernetes' fsGroup makes it. It does not show that the file is the latest:
// an earlier copy passes until it is too old.

// minSealSecret is the shortest secret that may seal. A shorter one could be guessed, or brute-forced from a seal.
const minSealSecret = 16

var errUnsealed = errors.New("other users can write to it, and so could add a key of their own, " +
	"and it was not sealed with this service secret, which needs 16 characters for that")

// seal is empty if the secret is too short.
func (h head) seal(secret string) []byte {
	if len(secret) < minSealSecret {
		return nil
	}
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(h.bytes())
	mac.Write(h.digest[:])
	return fmt.Appendf(nil, "seal %x\n", mac.Sum(nil))
}

// readSealed checks the checksum and the seal of a file whose head is saved. It returns the copy that it
// checked, since the file itself could change after the check.
func readSealed(f io.ReaderAt, saved head, secret string) (io.ReaderAt, error) {
	data, err := io.ReadAll(io.NewSectionReader(f, 0, math.MaxInt64))
	if err != nil {
		return nil, err
	}
	copied := bytes.NewReader(data)
	if err := saved.checkSum(copied); err != nil {
		return nil, err
	}
	end := headSize + saved.length
	h := head{synced: saved.synced}
	for line := range bytes.Lines(data[headSize:end]) {
		h.add(line)
	}
	want, rest := h.seal(secret), data[end:]
	if len(want) == 0 || len(rest) < len(want) || !hmac.Equal(rest[:len(want)], want) {
		return nil, errUnsealed
	}
	return copied, nil
}
