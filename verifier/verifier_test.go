package verifier_test

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/util/randid"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/verifier"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func issue(c jwtutil.Claims) string {
	c.Issuer, c.Audience, c.Username, c.ID = config.Issuer, config.Audience, "18888888888", randid.New()
	c.ExpiresAt = cmp.Or(c.ExpiresAt, time.Now().Add(time.Hour).Unix())
	return must(ring.Sign(c, time.Now()))
}

var (
	config      = verifier.Config{Issuer: "https://ams.example", Audience: "ams", Logger: slog.New(slog.DiscardHandler)}
	ring        = jwtutil.Ring{must(keyfile.Generate("ES256")).Key}
	publicKeys  = ring.JWKS(time.Now())
	readToken   = issue(jwtutil.Claims{Attitude: jwtutil.Read})
	sharedToken = issue(jwtutil.Claims{Attitude: jwtutil.Write, Owner: "13900000001", Resource: "lock-1", Grant: "g"})
)

func TestUnsafeConfigIsRefused(t *testing.T) {
	_, err := verifier.FromKeys(publicKeys, verifier.Config{Audience: "ams"})
	Fails(t, err, "Issuer")
	_, err = verifier.FromKeys(publicKeys, verifier.Config{Issuer: "i", Audience: "a", Leeway: time.Hour})
	Fails(t, err, "Leeway")
	_, err = verifier.FromKeys([]byte(`{"keys":[]}`), config)
	Fails(t, err, "no keys")
	_, err = verifier.Follow("127.0.0.1:1", "a", "b", config)
	Fails(t, err, "https://")
}

func TestMiddlewareFromAPublicKeyFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "public.pem")
	Must(t, os.WriteFile(path, must(keyfile.PublicPEM(ring[0])), 0o600))
	handler := must(verifier.FromFile(path, config)).Require(verifier.Need{})(Answer(http.StatusNoContent, ""))
	for header, want := range map[string]int{
		"bearer " + readToken:       204,
		"Bearer " + sharedToken:     403,
		"Bearer " + readToken + "x": 401,
		"Basic " + readToken:        401,
		"":                          401,
	} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header.Set("Authorization", header)
		handler.ServeHTTP(w, r)
		Equal(t, "status", w.Code, want)
		Equal(t, "has a challenge", w.Header().Get("WWW-Authenticate") != "", want != 204)
	}
}

func TestPullsInOnlyGolangJWT(t *testing.T) {
	const format = "{{with .Module}}{{.Path}}{{end}}"
	out := must(exec.Command("go", "list", "-deps", "-f", format, ".", "../jwtutil", "../revocation").Output())
	for _, module := range strings.Fields(string(out)) {
		if module != "github.com/wonlycloud/ams" {
			Equal(t, "module", module, "github.com/golang-jwt/jwt/v5")
		}
	}
}

// BenchmarkVerify alternates between a token seen before and a new one, and reports the ratio.
func BenchmarkVerify(b *testing.B) {
	const repeats = 100
	v := must(verifier.FromKeys(publicKeys, config))
	var first, again time.Duration
	for b.Loop() {
		token := issue(jwtutil.Claims{Attitude: jwtutil.Read})
		start := time.Now()
		_, err := v.Verify(b.Context(), token, verifier.Need{})
		first, start = first+time.Since(start), time.Now()
		for range repeats {
			if _, repeatErr := v.Verify(b.Context(), token, verifier.Need{}); repeatErr != nil {
				err = errors.Join(err, repeatErr)
			}
		}
		again += time.Since(start)
		Must(b, err)
	}
	b.ReportMetric(float64(first)/float64(b.N), "ns-new")
	b.ReportMetric(float64(again)/float64(b.N)/repeats, "ns-seen")
	b.ReportMetric(float64(first)*repeats/float64(again), "new/seen")
}
