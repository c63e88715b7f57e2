package keyfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/verifier"
)

func TestNodeAndVerifierReadAKeyFileAlike(t *testing.T) {
	key, err := Generate("ES256")
	Must(t, err)
	path := filepath.Join(t.TempDir(), "key.pem")
	service := verifier.Config{Issuer: "http://127.0.0.1", Audience: "ams"}
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, simplifiedchinese.GBK, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
	} {
		for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
			text, err := e.NewEncoder().String(strings.ReplaceAll("密钥\n"+key.PEM(), "\n", lineEnd))
			Must(t, err)
			Must(t, os.WriteFile(path, []byte(text), 0o600))
			got, err := Read(settings.Files{}, path)
			Must(t, err)
			Equal(t, "kid", got.ID(), key.ID())
			_, err = verifier.FromFile(path, service)
			Must(t, err)
		}
	}
	refused := func(want string) error {
		_, nodeErr := Read(settings.Files{}, path)
		Fails(t, nodeErr, path, want)
		_, err := verifier.FromFile(path, service)
		Fails(t, err, "verifier: "+nodeErr.Error())
		return err
	}
	for want, text := range map[string]string{"no PEM key": "", "cut off": key.PEM()[:90], "larger than 1 MiB": strings.Repeat("x", 1<<20+1)} {
		Must(t, os.WriteFile(path, []byte(text), 0o600))
		_ = refused(want)
	}
	Must(t, os.Remove(path))
	Equal(t, "is fs.ErrNotExist", errors.Is(refused("not found"), fs.ErrNotExist), true)
}
