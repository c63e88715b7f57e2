//go:build unix

package e2e

import (
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// deletions issues and deletes tokens on some nodes without pause, and remembers the deletions
// that were acknowledged.
type deletions struct {
	t    testing.TB
	stop func()

	mu    sync.Mutex
	acked []string
}

func startDeletions(t testing.TB, nodes ...*node) *deletions {
	d := &deletions{t: t}
	d.stop = keepBusy(t, 3, func(worker int) {
		n := nodes[worker%len(nodes)]
		if token := n.add(alice, "write").Body.Token; token != "" && n.del(alice, token).is(ok) {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.acked = append(d.acked, token)
		}
	})
	return d
}

func (d *deletions) tokens() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.acked)
}

// await waits for more deletions to be acknowledged.
func (d *deletions) await(more int) {
	d.t.Helper()
	before := len(d.tokens())
	Eventually(d.t, "more deletions", func() bool { return len(d.tokens()) >= before+more })
}

func TestFiftyRoundsOfKill9(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	alive, random := n.token(alice), rand.New(rand.NewPCG(1, 1))
	var all []string
	for range 50 {
		d := startDeletions(t, n)
		var shared []string
		stopSharing := keepBusy(t, 1, func(int) {
			n.set(bob, "lock", grant(carol, "write"))
			if token := n.addShared(carol, "write", bob, "lock").Body.Token; token != "" {
				shared = append(shared, token)
			}
			n.set(bob, "lock")
		})
		d.await(1)
		time.Sleep(time.Duration(random.IntN(20_000)) * time.Microsecond)
		n.kill()
		d.stop()
		stopSharing()
		n.start()
		all = append(all, d.tokens()...)
		allowed := n.addShared(carol, "write", bob, "lock").is(ok)
		for _, token := range shared {
			if !allowed {
				n.query(carol, token).want(gone)
			}
		}
	}
	for _, token := range all {
		n.query(alice, token).want(gone)
	}
	n.query(alice, alive).want(ok)
}

func TestSecondServeAndDamagedStoreAreRefused(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.amsFails(`another "ams serve"`, "serve")
	n.add(alice, "read").want(ok)
	n.stop()
	Must(t, os.Truncate(n.path("data/ams.db"), 0))
	n.amsFails("is damaged", "serve")
	Equal(t, "the file", read(t, n.path("data/ams.db")), "")
}

// What version 1 of the store and of the backup hold must open in every later release.
func TestVersion1Opens(t *testing.T) {
	t.Parallel()
	const owner, guest = "18800000001", "18800000002"
	stored, restored := newNode(t), newNode(t)
	stored.write("data/ams.db", read(t, "testdata/version-1.db"))
	restored.ams("restore", "../store/backup/testdata/version-1.backup")
	for _, n := range []*node{stored, restored} {
		Contains(t, n.ams("backup", n.path("backup")), "users: 2, lists: 1, revocations: 4")
		n.start()
		n.query(guest, n.addShared(guest, "read", owner, "门 1").want(ok).Body.Token).want(ok)
		n.add(guest, "write").want(denied)
		n.send("ACL_QUERY", owner, "").want(ok, `"owned":[{"resource":"门 1","version":"1797728917488874"}]`)
	}
}

func TestIssuingWritesNothing(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	before := read(t, n.path("data/ams.db"))
	n.query(alice, n.token(alice)).want(ok)
	Equal(t, "the store is as it was", read(t, n.path("data/ams.db")) == before, true)
}

func TestRestoreKeepsEveryLaterRefusal(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	n.set(alice, "lock", grant(bob, "write")).want(ok)
	deleted, alive := n.token(alice), n.token(alice)
	d := startDeletions(t, n)
	d.await(5)
	Contains(t, n.ams("backup", n.path("backup")), "users: 3, lists: 1")
	d.stop()
	n.del(alice, deleted).want(ok)
	n.set(alice, "lock").want(ok)
	n.admin(http.MethodDelete, "/v1/users/"+carol, "")

	Contains(t, n.ams("restore", n.path("backup")), "after the backup: users: 1, lists: 1")
	n.query(alice, deleted).want(gone)
	n.query(alice, alive).want(ok)
	n.add(carol, "read").want(needLogin)
	n.addShared(bob, "read", alice, "lock").want(denied)
	n.amsFails("is not a backup", "backup", n.path("config.yaml"))

	empty, whole := newNode(t), read(t, n.path("backup"))
	empty.write("cut", whole[:len(whole)-80])
	empty.amsFails("nothing was restored", "restore", empty.path("cut"))
	empty.amsFails("there is no store", "backup", empty.path("backup"))
}
