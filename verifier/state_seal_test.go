//go:build unix

package verifier

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/revocation"
)

const sealSecret = "a secret of the service"

func openSealed(t testing.TB, path, secret string) (f *stateFile, trusted bool) {
	log := slog.New(slog.DiscardHandler)
	f = &stateFile{path: path, source: source, secret: secret, list: new(revocation.List), log: log}
	synced, err := f.open(noon.Add(time.Second), time.Minute, func([]byte) error { return nil })
	Must(t, err)
	t.Cleanup(f.close)
	return f, !synced.IsZero()
}

func sealedState(t testing.TB, secret string, deletions ...int) []byte {
	f, _ := openSealed(t, filepath.Join(t.TempDir(), "state"), secret)
	for _, id := range deletions {
		f.hear(id)
	}
	data, err := os.ReadFile(f.path)
	Must(t, err)
	return data
}

func TestFileThatOthersCanWriteNeedsItsSeal(t *testing.T) {
	whole := sealedState(t, sealSecret, 1, 2)
	seal := whole[bytes.LastIndex(whole, []byte("seal ")):]
	redated := bytes.Clone(whole)
	h, err := readHead(bytes.NewReader(whole))
	Must(t, err)
	h.synced++
	copy(redated, h.bytes())

	for name, c := range map[string]struct {
		data    []byte
		secret  string
		mode    os.FileMode
		trusted bool
	}{
		"as fsGroup leaves it":         {whole, sealSecret, 0o660, true},
		"private, with a new secret":   {whole, sealSecret + "2", 0o600, true},
		"with a new secret":            {whole, sealSecret + "2", 0o660, false},
		"without a seal":               {sealedState(t, "", 1, 2), sealSecret, 0o660, false},
		"with half a seal":             {whole[:len(whole)-30], sealSecret, 0o660, false},
		"other lines before that seal": {append(sealedState(t, "", 1, 3), seal...), sealSecret, 0o660, false},
		"made younger":                 {redated, sealSecret, 0o660, false},
		"with a short secret":          {sealedState(t, "short", 1, 2), "short", 0o660, false},
	} {
		path := filepath.Join(t.TempDir(), "state")
		Must(t, os.WriteFile(path, c.data, 0o600))
		Must(t, os.Chmod(path, c.mode))
		f, trusted := openSealed(t, path, c.secret)
		Equal(t, name, trusted, c.trusted)
		Equal(t, name+": its entries were read", f.list.Len() > 0, c.trusted)
	}
}

func TestSealOutlastsARewrite(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	Must(t, os.WriteFile(path, sealedState(t, sealSecret, 1), 0o600))
	for range 3 {
		Must(t, os.Chmod(path, 0o660))
		f, trusted := openSealed(t, path, sealSecret)
		Equal(t, "trusted", trusted, true)
		f.close()
	}
}

// FuzzSealedState gives each input a head with the right checksums, as anyone who can write the file
// could. So only the seal stands between the input and its being trusted.
func FuzzSealedState(f *testing.F) {
	whole := sealedState(f, sealSecret, 1, 2)
	saved, err := readHead(bytes.NewReader(whole))
	Must(f, err)
	savedLines, savedSeal := whole[headSize:headSize+saved.length], whole[headSize+saved.length:]
	f.Add(saved.synced, savedLines, savedSeal)
	f.Add(saved.synced+1, savedLines, savedSeal)
	f.Add(saved.synced, bytes.Replace(savedLines, []byte(`"2"`), []byte(`"3"`), 1), savedSeal)
	f.Fuzz(func(t *testing.T, synced int64, lines, seal []byte) {
		h := head{synced: synced}
		h.add(lines)
		want := stateCheck{source: source, now: noon, maxAge: time.Minute, needSeal: true, secret: sealSecret}
		applied := false
		_, err := readState(bytes.NewReader(slices.Concat(h.bytes(), lines, seal)), want, func(stateNews) error {
			applied = true
			return nil
		})
		genuine := synced == saved.synced && bytes.Equal(lines, savedLines) && bytes.HasPrefix(seal, savedSeal)
		switch {
		case genuine:
			Must(t, err)
		case len(lines) == 0:
			Equal(t, "the error of a state without lines", err, errDamagedState)
		default:
			Equal(t, "the error of a forged state", err, errUnsealed)
		}
		Equal(t, "its lines were applied", applied, genuine)
	})
}
