package verifier

import (
	"bufio"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"time"

	"github.com/wonlycloud/ams/internal/util/atomicfile"
	"github.com/wonlycloud/ams/revocation"
)

// A state file is a head of fixed size, a line that names the source, and then one JSON line for each
// page that changed something. The head has the length and checksum of the rest, and is written last. So
// a file that was cut or changed is noticed, and a line that a crash left unfinished is not read.

const (
	stateVersion = 1
	stateMagic   = "ams-state "
	headFormat   = stateMagic + "%04d %020d %020d %08x"
)

var (
	errForeignState = errors.New("it is not a state file, or its start is damaged")
	errDamagedState = errors.New("it is cut off or damaged")
	errNewerState   = errors.New("it has a newer format than this program reads")
	headSize        = int64(len(head{}.bytes()))
)

// stateSource says whose state a file holds.
type stateSource struct {
	Upstream string `json:"upstream"`
	Issuer   string `json:"issuer"`
	Audience string `json:"audience"`
}

// stateNews is what one page of the feed changed.
type stateNews struct {
	Entries []revocation.Entry `json:"entries,omitempty"`
	Keys    json.RawMessage    `json:"keys,omitempty"`
	Scope   *revocation.Scope  `json:"scope,omitempty"`
}

func (n stateNews) empty() bool { return len(n.Entries) == 0 && n.Keys == nil && n.Scope == nil }

type head struct {
	// synced is the Unix millisecond at which the follower was last up to date, or zero.
	synced int64
	length int64
	sum    uint32
	// digest covers the lines for the seal, and is not in the file.
	digest [sha256.Size]byte
}

func (h *head) add(line []byte) {
	h.length += int64(len(line))
	h.sum = crc32.Update(h.sum, crc32.IEEETable, line)
	h.digest = sha256.Sum256(slices.Concat(h.digest[:], line))
}

// write writes the seal and the head, which commits the lines added so far.
func (h head) write(f *os.File, secret string) error {
	_, sealErr := f.WriteAt(h.seal(secret), headSize+h.length)
	_, err := f.WriteAt(h.bytes(), 0)
	return errors.Join(sealErr, err)
}

func (h head) bytes() []byte {
	line := fmt.Appendf(nil, headFormat, stateVersion, h.synced, h.length, h.sum)
	return fmt.Appendf(line, " %08x\n", crc32.ChecksumIEEE(line))
}

// addLine writes a line at the end of a file. Readers ignore it until the head is written too.
func addLine[T stateNews | stateSource](f *os.File, h *head, value T) error {
	line, err := json.Marshal(value)
	if err != nil {
		return err
	}
	line = append(line, '\n')
	_, err = f.WriteAt(line, headSize+h.length)
	h.add(line)
	return err
}

func readHead(f io.ReaderAt) (h head, err error) {
	line := make([]byte, headSize)
	if _, err := f.ReadAt(line, 0); err != nil && !errors.Is(err, io.EOF) {
		return h, err
	}
	var found int
	fields, _ := fmt.Sscanf(string(line), stateMagic+"%d %d %d %x", &found, &h.synced, &h.length, &h.sum)
	switch {
	case fields == 0:
		return h, errForeignState
	case found > stateVersion:
		return h, errNewerState
	case string(h.bytes()) != string(line) || h.length <= 0:
		return h, errDamagedState
	}
	return h, nil
}

// checkSum fails unless the lines in f have the length and checksum that the head gives.
func (h head) checkSum(f io.ReaderAt) error {
	sum := crc32.NewIEEE()
	n, err := io.Copy(sum, io.NewSectionReader(f, headSize, h.length))
	if err != nil || n != h.length || sum.Sum32() != h.sum {
		return errors.Join(errDamagedState, err)
	}
	return nil
}

// stateCheck is what a saved state must meet to be trusted.
type stateCheck struct {
	source stateSource
	now    time.Time
	maxAge time.Duration
	// needSeal demands a seal that was made with secret.
	needSeal bool
	secret   string
}

// readState calls apply for each line, but only if the state is whole and meets want. It returns the state's age.
func readState(f io.ReaderAt, want stateCheck, apply func(stateNews) error) (time.Duration, error) {
	h, err := readHead(f)
	if err != nil {
		return 0, err
	}
	if want.needSeal {
		f, err = readSealed(f, h, want.secret)
	} else {
		err = h.checkSum(f)
	}
	if err != nil {
		return 0, err
	}
	lines := json.NewDecoder(bufio.NewReader(io.NewSectionReader(f, headSize, h.length)))
	var saved stateSource
	age := want.now.Sub(time.UnixMilli(h.synced))
	switch {
	case lines.Decode(&saved) != nil:
		return 0, errDamagedState
	case saved != want.source:
		return 0, errors.New("it was saved for another upstream, issuer or audience")
	case h.synced == 0:
		return 0, errors.New("it was saved before the end of the feed, or while AMS had another issuer or audience")
	case age < 0:
		return 0, errors.New("it is dated in the future, so a clock is or was wrong")
	case age > want.maxAge:
		return 0, fmt.Errorf("it is %s old, which is more than the %s allowed", age.Round(time.Second), want.maxAge)
	}
	for {
		var news stateNews
		if err := lines.Decode(&news); errors.Is(err, io.EOF) {
			return age, nil
		} else if err != nil {
			return 0, errDamagedState
		}
		if err := apply(news); err != nil {
			return 0, err
		}
	}
}

// readStateFile is readState for a path. It demands the seal if other users can write to the file.
func readStateFile(path string, want stateCheck, apply func(stateNews) error) (time.Duration, error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	if info.Size() == 0 {
		return 0, errDamagedState
	}
	want.needSeal = atomicfile.OthersCanWrite(info)
	return readState(f, want, apply)
}
