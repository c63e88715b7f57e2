//go:build unix

package verifier

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/revocation"
)

const sealSecret = "a secret of the service"

func openSealed(t *testing.T, path, secret string) (f *stateFile, trusted bool) {
	f = &stateFile{Path: path, Source: source, Secret: secret, List: new(revocation.List), Log: slog.New(slog.DiscardHandler)}
	synced, err := f.Open(noon.Add(time.Second), time.Minute, func([]byte) error { return nil })
	Must(t, err)
	t.Cleanup(f.Close)
	return f, !synced.IsZero()
}

func sealedState(t *testing.T, secret string, deletions ...int) []byte {
	f, _ := openSealed(t, filepath.Join(t.TempDir(), "state"), secret)
	for _, id := range deletions {
		f.hear(id)
	}
	data, err := os.ReadFile(f.Path)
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
		Equal(t, name+": its entries were read", f.List.Len() > 0, c.trusted)
	}
}

func TestSealOutlastsARewrite(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	Must(t, os.WriteFile(path, sealedState(t, sealSecret, 1), 0o600))
	for range 3 {
		Must(t, os.Chmod(path, 0o660))
		f, trusted := openSealed(t, path, sealSecret)
		Equal(t, "trusted", trusted, true)
		f.Close()
	}
}
