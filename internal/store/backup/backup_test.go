package backup

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"os"
	"slices"
	"strconv"
	"testing"

	"golang.org/x/text/encoding/unicode"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/revocation"
)

func sample(t testing.TB) []byte {
	data, err := os.ReadFile("testdata/version-1.backup")
	Must(t, err)
	return data
}

// rewrite reads a backup and writes it again.
func rewrite(data []byte) ([]byte, error) {
	var chunks []Chunk
	header, err := Read(bytes.NewReader(data), func(c Chunk) error {
		chunks = append(chunks, c)
		return nil
	})
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	err = Write(&out, header, func(add func(Chunk) error) error {
		for _, c := range chunks {
			if err := add(c); err != nil {
				return err
			}
		}
		return nil
	})
	return out.Bytes(), err
}

func TestVersion1ReadsWhole(t *testing.T) {
	again, err := rewrite(sample(t))
	Must(t, err)
	Equal(t, "written again", string(again), string(sample(t)))
}

func TestBackupReadsAsOtherProgramsSaveIt(t *testing.T) {
	zipped := func(data []byte) []byte {
		var out bytes.Buffer
		w := gzip.NewWriter(&out)
		_, _ = w.Write(data)
		Must(t, w.Close())
		return out.Bytes()
	}
	crlf := bytes.ReplaceAll(sample(t), []byte("\n"), []byte("\r\n"))
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(crlf)
	Must(t, err)
	for name, data := range map[string][]byte{
		"gzip":   zipped(sample(t)),
		"CRLF":   crlf,
		"both":   zipped(crlf),
		"UTF-16": wide,
		"BOM":    append([]byte("\ufeff"), crlf...),
	} {
		again, err := rewrite(data)
		Equal(t, "error for "+name, err, nil)
		Equal(t, name, string(again), string(sample(t)))
	}
	whole := zipped(sample(t))
	for cut := 2; cut < len(whole); cut++ {
		_, err := rewrite(whole[:cut])
		if err == nil {
			t.Fatalf("accepted a cut at byte %d", cut)
		}
	}
	_, err = rewrite([]byte("\x28\xb5\x2f\xfd and so on"))
	Fails(t, err, "zstdcat")
}

func TestEveryCutAndEveryChangedByteIsRefused(t *testing.T) {
	data := sample(t)
	for i := range data {
		changed := bytes.Clone(data)
		changed[i] ^= 1
		for _, damaged := range [][]byte{data[:i], changed} {
			if _, err := rewrite(damaged); err == nil {
				t.Fatalf("accepted damage at byte %d", i)
			}
		}
	}
	_, err := rewrite(append(data, '\n'))
	Fails(t, err, "damaged")
	_, err = rewrite(append(bytes.Clone(data[:bytes.IndexByte(data, '\n')+1]), make([]byte, maxLineBytes+1)...))
	Fails(t, err, "line 2 is longer than 64 MiB")
	_, err = rewrite(bytes.Replace(data, []byte(`"version":1,`), []byte(`"version":2,`), 1))
	Fails(t, err, "version 2", "upgrade AMS")
}

func TestSummaryGivesBackEveryRevocationInChunks(t *testing.T) {
	var s Summary
	want := map[revocation.Entry]bool{}
	for i := range 5000 {
		e := revocation.Entry{Kind: revocation.Record, ID: strconv.Itoa(i), Epoch: int64(i + 1), Expires: 2_000_000_000}
		want[e] = true
		s.Add(Chunk{Revocations: []revocation.Entry{e}})
	}
	Must(t, s.EachRevocation(1000, func(c Chunk) error {
		Equal(t, "the chunk is near its size", len(c.Revocations) < 1100, true)
		for _, e := range c.Revocations {
			Equal(t, "comes once and unchanged: "+e.ID, want[e], true)
			delete(want, e)
		}
		return nil
	}))
	Equal(t, "left out", len(want), 0)
	Fails(t, s.EachRevocation(1000, func(Chunk) error { return os.ErrClosed }), os.ErrClosed.Error())
}

func FuzzRead(f *testing.F) {
	data := sample(f)
	f.Add(data[:bytes.LastIndex(data, []byte(`{"sha256"`))])
	f.Fuzz(func(t *testing.T, lines []byte) {
		// Without a right checksum, nearly every input would be refused.
		sum := sha256.New()
		sum.Write(lines)
		once, err := rewrite(slices.Concat(lines, trailer(sum), []byte("\n")))
		if err != nil {
			return
		}
		twice, err := rewrite(once)
		Must(t, err)
		Equal(t, "written again", string(twice), string(once))
	})
}
