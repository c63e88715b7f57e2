//go:build unix

package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/jwtutil"
)

const discard = "--discard-sealed-keys"

func TestRecoveryToBeforeAChangeOfTheSecretAndManyRotations(t *testing.T) {
	t.Parallel()
	redis := StartRedis(t)
	store, other := "redis.url: "+redis.URL(), sealed+"-changed"
	const brief = "token: {ttl: 1s, leeway: 0s}"
	n := startTogether(t, 1, store, sealed, brief)[0]
	n.addUsers()
	forgotten, snapshot := n.token(alice), redis.Snapshot()
	n.reloaded("ams_reloads_total", func() {
		n.configure(store, noLimits, brief, other, "key_rotation.previous_seal_secret: "+sealSecret)
	})
	n.rotate("--lead", "0s")
	Eventually(t, "the copy's key is erased", func() bool {
		return !strings.Contains(n.ams("keys", "list"), jwtutil.KeyID(forgotten))
	})
	n.reloaded("ams_reloads_total", func() { n.configure(store, noLimits, other) })
	for range 18 { // more than a node remembers
		n.ams("keys", "rotate", "--revoke-current")
	}
	signer := strings.Fields(n.ams("keys", "list"))[12]
	Eventually(t, "the last key signs", func() bool { return jwtutil.KeyID(n.token(alice)) == signer })
	token := n.token(alice)

	redis.Restore(snapshot)
	n.awaitLog("following Redis again")
	Eventually(t, "a write", func() bool { return n.del(alice, n.add(alice, "read").Body.Token).is(ok) })
	Contains(t, n.ams("keys", "list"), signer)
	n.query(alice, token).want(ok)
	n.refusesKeyOf(forgotten)
}

func TestStagingCopyGetsAKeyOfItsOwn(t *testing.T) {
	t.Parallel()
	const own = "key_rotation.seal_secret: s3cret-of-staging-0123456789abcdef01"
	pg := StartPostgres(t)
	production := startTogether(t, 1, "postgres.url: "+pg.URL(), sealed)[0]
	production.addUsers()
	token, keys := production.token(alice), production.jwks()
	copied := pg.Copy()
	copied.Start()

	staging := newNode(t, "postgres.url: "+pg.URL(), own)
	staging.amsFails("a running node can open", "keys", "rotate", discard)
	staging.configure("postgres.url: "+copied.URL(), sealed)
	staging.amsFails("nothing was discarded", "keys", "rotate", discard)
	staging.configure("postgres.url: " + copied.URL())
	staging.amsFails("needs key_rotation", "keys", "rotate", discard)

	staging.configure("postgres.url: "+copied.URL(), own)
	staging.amsFails(discard, "serve")
	Contains(t, staging.ams("keys", "rotate", discard), "discarded key "+jwtutil.KeyID(token))
	staging.start()
	Equal(t, "keys of staging", strings.Count(staging.jwks(), "kid"), 1)
	staging.refusesKeyOf(token)
	staging.query(alice, staging.token(alice)).want(ok)
	newNode(t, "postgres.url: "+copied.URL(), sealed).amsFails("does not open", "keys", "list")

	Equal(t, "keys of production", production.jwks(), keys)
	production.query(alice, token).want(ok)
}

func TestDiscardingKeysBringsNoFirstKeyBack(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	old := n.token(alice)
	n.reloaded("ams_reloads_total", func() { n.configure(sealed) })
	n.rotate("--lead", "0s")
	n.stop()
	n.configure(sealed + "-after-the-loss")
	n.ams("keys", "rotate", discard)
	n.start()
	n.refusesKeyOf(old)
	n.query(alice, n.token(alice)).want(ok)
}

func TestNodeThatIsAheadWaitsOutTheLead(t *testing.T) {
	t.Parallel()
	n := startTogether(t, 1, "redis.url: "+StartRedis(t).URL(), sealed)[0]
	n.addUsers()
	signer := jwtutil.KeyID(n.token(alice))
	n.ams("keys", "rotate")
	n.stop()
	n.startSkewed(skewed(8 * time.Hour))
	n.awaitReady(http.StatusOK)
	Equal(t, "the signer", jwtutil.KeyID(n.token(alice)), signer)
}

func TestRotationThatAWrongClockPostponedShowsAndIsMended(t *testing.T) {
	t.Parallel()
	n := newNode(t, noLimits, sealed, "key_rotation: {lead: 3s}")
	clock := skewed(0)
	n.startSkewed(clock)
	n.addUsers()
	signer := jwtutil.KeyID(n.token(alice))
	clock.set(365 * day)
	Eventually(t, "the next key is made", func() bool { return strings.Count(n.jwks(), "kid") == 2 })
	clock.set(0)
	overdue := func() bool { return n.metric("ams_key_rotation_overdue_seconds") > 600 }
	Eventually(t, "the gauge shows it", overdue)
	Eventually(t, "the next key signs", func() bool { return jwtutil.KeyID(n.token(alice)) != signer })
	Eventually(t, "the gauge falls", func() bool { return !overdue() })
}
