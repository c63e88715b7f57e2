//go:build unix

package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/verifier"
)

func headerOf(token string) string {
	header, _ := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[0])
	return string(header)
}

// keepBusy runs work in some goroutines until the returned function is called.
func keepBusy(t testing.TB, workers int, work func(worker int)) (stop func()) {
	var done atomic.Bool
	var group sync.WaitGroup
	for worker := range workers {
		group.Go(func() {
			for !done.Load() && !t.Failed() {
				work(worker)
				time.Sleep(2 * time.Millisecond)
			}
		})
	}
	stop = func() {
		done.Store(true)
		group.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// rotate adds a key and waits until it signs.
func (n *node) rotate(args ...string) {
	n.t.Helper()
	before := headerOf(n.token(alice))
	n.ams(append([]string{"keys", "rotate"}, args...)...)
	Eventually(n.t, "the new key signs", func() bool { return headerOf(n.token(alice)) != before })
}

func TestThreeRotationsFailNoRequest(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	verifiers := []*verifier.Verifier{n.follower(), n.ready(verifier.FromJWKS(n.public+"/.well-known/jwks.json", n.verifierConfig()))}
	oldest := n.token(alice)
	var rounds atomic.Int64
	stop := keepBusy(t, 2, func(int) {
		for _, token := range []string{n.add(alice, "write").Body.Token, oldest} {
			if a := n.query(alice, token); !a.is(ok) {
				t.Error(a.raw)
			}
			for _, v := range verifiers {
				if _, err := v.Verify(t.Context(), token, verifier.Need{}); err != nil {
					t.Error(err)
				}
			}
		}
		rounds.Add(1)
	})
	for _, algorithm := range []string{"ES256", "EdDSA", "EdDSA"} {
		n.rotate("--lead", "2s", "--alg", algorithm)
		Contains(t, headerOf(n.token(alice)), algorithm)
		before := rounds.Load()
		Eventually(t, "more requests", func() bool { return rounds.Load() > before+20 })
	}
	stop()
	Equal(t, "warnings", n.ams("config", "check"), "ok: "+n.path("config.yaml"))

	leaked := n.token(alice)
	n.rotate("--revoke-current")
	n.query(alice, leaked).want(invalidToken)
	for _, v := range verifiers {
		awaitVerdict(t, v, leaked, verifier.ErrUnknownKey)
		awaitVerdict(t, v, n.token(alice), nil)
	}
	n.awaitLog("key_withdrawn")
}

func TestLeakedSignerGoesEvenWhileTheNextKeyWaits(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	leaked := n.token(alice)
	n.reloaded("ams_reloads_total", func() { n.ams("keys", "rotate") })
	next := regexp.MustCompile(`(?s)  - file: keys/\d.*`).FindString(read(t, n.path("config.yaml")))
	n.reloaded("ams_reloads_total", func() { n.configure("keys:", next) })
	n.query(alice, leaked).want(invalidToken)
	n.add(alice, "read").want(unavailable, "no key")
	n.ams("keys", "rotate")
	n.awaitReady(http.StatusOK)

	n.write("config.yaml", read(t, n.path("config.yaml"))+withTLS+"\n")
	n.amsFails("will not sign with the new key", "keys", "rotate", "--revoke-current")
}

func TestSecretFromAPipeSurvivesAReload(t *testing.T) {
	t.Parallel()
	n := newNode(t, "tls.session_secret_file: pipe")
	Must(t, syscall.Mkfifo(n.path("pipe"), 0o600))
	go func() { _ = os.WriteFile(n.path("pipe"), []byte(strings.Repeat("s3cret-of", 4)), 0o600) }()
	n.start()
	n.reloaded("ams_reloads_total", func() { n.signal(syscall.SIGHUP) })
	n.stop()
}

func TestKeyRetiresWithNoReload(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	token, follower := n.token(alice), n.follower()
	n.ams("keys", "generate", n.path("keys/next.pem"))
	n.reloaded("ams_reloads_total", func() {
		n.configure(fmt.Sprintf("keys: [{file: keys/default.pem, retire_at: %s}, {file: keys/next.pem}]", time.Now().Add(3*time.Second).Format(time.RFC3339)))
	})
	awaitVerdict(t, follower, token, verifier.ErrUnknownKey)
	n.query(alice, token).want(invalidToken)
	Equal(t, "published keys", strings.Count(n.do(http.MethodGet, n.public+"/.well-known/jwks.json", "").body, "kid"), 1)
}

func TestEveryWayOfReplacingTheSettings(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	path := n.path("config.yaml")
	mount := func(version, text string) { // as a Kubernetes volume does it
		n.write(version+"/config.yaml", text)
		Must(t, os.Symlink(version, n.path("..new")))
		Must(t, os.Rename(n.path("..new"), n.path("..data")))
	}
	for i, replace := range []func(text string){
		func(text string) { n.write("config.yaml", text) },
		func(text string) {
			old, err := os.Stat(path)
			Must(t, err)
			n.write("config.new", text)
			Must(t, os.Chtimes(n.path("config.new"), old.ModTime(), old.ModTime()))
			Must(t, os.Rename(n.path("config.new"), path))
		},
		func(text string) {
			n.reloaded("ams_reload_failures_total", func() { Must(t, os.Remove(path)) })
			n.write("config.yaml", text)
		},
		func(text string) {
			mount("..1", text)
			Must(t, os.Remove(path))
			Must(t, os.Symlink("..data/config.yaml", path))
		},
		func(text string) { mount("..2", text) },
	} {
		audience := fmt.Sprint("audience-", i)
		replace(n.settings(noLimits, "token.audience: "+audience))
		Eventually(t, audience, func() bool { return strings.Contains(n.introspect(n.token(alice)), audience) })
	}
	n.reloaded("ams_reloads_total", func() { n.signal(syscall.SIGHUP) })
	n.configure("data_dir: elsewhere")
	n.awaitLog(`take effect only after a restart","settings":["data_dir"]`)
}

func TestBadSettingsChangeNothing(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	n.rotate("--lead", "0s")
	token, good := n.token(alice), read(t, n.path("config.yaml"))
	withoutKeys, _, _ := strings.Cut(good, "keys:")
	for _, bad := range []string{"", "listen: [", good + "nonsense: 1\n", withoutKeys, good + "  - file: gone.pem\n", good[:len(good)-35]} {
		n.reloaded("ams_reload_failures_total", func() { n.write("config.yaml", bad) })
		n.query(alice, token).want(ok)
	}
	Equal(t, "failed", n.metric("ams_reload_failed"), 1)
	n.awaitLog("the last good settings stay")
	n.reloaded("ams_reloads_total", func() { n.write("config.yaml", good) })

	key := read(t, n.path("keys/default.pem"))
	n.reloaded("ams_reload_failures_total", func() { n.write("keys/default.pem", key[:100]) })
	n.reloaded("ams_reloads_total", func() { n.write("keys/default.pem", key) })
	Equal(t, "failed", n.metric("ams_reload_failed"), 0)
}
