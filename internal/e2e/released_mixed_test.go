//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestReleasedAgentFollowsANewNode(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r *release) { checkAgentFollows(t, r.binary(t), binary) })
}

func TestNewAgentFollowsAReleasedNode(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r *release) { checkAgentFollows(t, binary, r.binary(t)) })
}

func checkAgentFollows(t *testing.T, agentBinary, nodeBinary string) {
	n := newNodeOf(t, nodeBinary)
	n.start()
	n.addUsers()
	n.set(alice, "lock", grant(bob, "read"), grant(carol, "read")).want(ok)
	early := n.holdPlain("a token that was deleted before the agent started", alice)
	n.del(alice, early.token).want(ok)
	live := []heldToken{n.holdPlain("a plain token", alice), n.holdShared("a shared token", bob, "lock")}
	dead := []heldToken{early}

	agent := n.startAgentOf(agentBinary)
	agent.says(http.StatusUnauthorized, early)
	ends := func(h heldToken, change func()) {
		t.Helper()
		agent.comesToSay(http.StatusOK, h)
		change()
		agent.comesToSay(http.StatusUnauthorized, h)
		dead = append(dead, h)
		agent.says(http.StatusUnauthorized, dead...)
		agent.says(http.StatusOK, live...)
		Equal(t, "the agent's /readyz", agent.do(http.MethodGet, agent.internal+"/readyz", "").status, http.StatusOK)
	}
	// Only an agent that is in touch with the node learns of a deletion.
	deletion := func(what string) {
		t.Helper()
		h := n.holdPlain(what, alice)
		ends(h, func() { n.del(alice, h.token).want(ok) })
	}
	deletion("a token to delete")
	ends(n.holdShared("a token of a grant to remove", carol, "lock"), func() { n.set(alice, "lock", grant(bob, "read")).want(ok) })
	ends(n.holdPlain("a token of a user to revoke", carol), func() { n.admin(http.MethodPost, "/v1/users/"+carol+"/revoke", "") })
	live = append(live, n.holdPlain("a revoked user's new token", carol))

	n.rotateTo("EdDSA")
	deletion("a token of the new key")

	n.restartAs(nodeBinary)
	deletion("a token from after a restart")

	n.stop()
	Must(t, os.RemoveAll(n.path("data")))
	n.start()
	n.addUsers()
	n.set(alice, "lock", grant(bob, "read")).want(ok)
	live = []heldToken{n.holdPlain("a plain token of the new store", alice), n.holdShared("a shared token of the new store", bob, "lock")}
	deletion("a token from after the store was lost")
	agent.stop()
}

func TestReleasedStateFileOutlastsAnUpgradeAndADowngrade(t *testing.T) {
	t.Parallel()
	eachReleaseWith(t, hasStateFile, func(t *testing.T, r *release) {
		n := startNode(t, noLimits)
		live := n.holdPlain("a live token", alice)
		var dead []heldToken
		for _, step := range []struct{ writer, reader string }{{r.binary(t), binary}, {binary, r.binary(t)}} {
			agent := n.startAgentOf(step.writer, "--state-file", n.path("state"))
			deleted := n.holdPlain("a deleted token", alice)
			dead = append(dead, deleted, n.holdPlain("a revoked user's token", bob))
			n.del(alice, deleted.token).want(ok)
			n.admin(http.MethodPost, "/v1/users/"+bob+"/revoke", "")
			agent.comesToSay(http.StatusUnauthorized, dead...)
			agent.stop()
			n.stop()

			agent = n.startAgentOf(step.reader, "--state-file", n.path("state"))
			agent.says(http.StatusOK, live)
			agent.says(http.StatusUnauthorized, dead...)
			agent.stop()
			n.start()
		}
	})
}

func TestRollingUpgradeFromARelease(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r *release) {
		eachStoreKind(t, "", r.sharedStores(), func(t *testing.T, store string, wipe func()) {
			checkRollingUpgrade(t, r.binary(t), store, wipe)
		})
	})
}

func checkRollingUpgrade(t *testing.T, released, store string, wipe func()) {
	first := newNodeOf(t, released, store)
	second := first.sibling(t, released, store)
	first.start()
	second.start()
	first.addUsers()
	// No service runs in this folder, so its commands go to the store themselves.
	commands := first.sibling(t, released, store)

	u := &rollout{t: t}
	u.changesReach(first, second)
	first.restartAs(binary)
	u.check(first, second)
	u.changesReach(first, second)
	u.changesReach(second, first)
	u.commandsReach(commands, first, second)

	// A wipe takes the users and lists, and only the refusals are promised to outlast it.
	wipe()
	u.live = nil
	for _, n := range []*node{first, second} {
		Eventually(t, "a write after the wipe", func() bool {
			body := `{"secret_key":"` + Secret(alice) + `"}`
			return n.asService("ums", http.MethodPut, "/v1/users/"+alice, body).status == http.StatusOK
		})
		n.awaitReady(http.StatusOK)
	}
	Eventually(t, "the users count as recovered", func() bool {
		first.ams("users", "recovered")
		return first.metric("ams_users_missing") == 0
	})
	u.changesReach(first, second)
	u.changesReach(second, first)

	// From its restart the second node has nothing but what was written back to the store.
	second.restartAs(binary)
	u.check(first, second)
	u.changesReach(second, first)
	u.commandsReach(commands, first, second)
}

// rollout remembers the tokens that every node must accept and refuse during an upgrade.
type rollout struct {
	t          *testing.T
	users      int
	live, dead []heldToken
}

func (u *rollout) check(nodes ...*node) {
	u.t.Helper()
	for _, n := range nodes {
		n.says(http.StatusOK, u.live...)
		n.says(http.StatusUnauthorized, u.dead...)
	}
}

func (u *rollout) newUser(n *node) string {
	u.t.Helper()
	u.users++
	user := fmt.Sprintf("136%08d", u.users)
	n.putUser(user, `"secret_key":"`+Secret(user)+`"`)
	return user
}

// ends takes a token from each node, which all nodes must accept until the change and then refuse.
// Issuing also puts the user into each node's cache.
func (u *rollout) ends(nodes []*node, issue func(*node) heldToken, change func([]heldToken)) {
	u.t.Helper()
	var tokens []heldToken
	for _, n := range nodes {
		tokens = append(tokens, issue(n))
	}
	for _, n := range nodes {
		n.comesToSay(http.StatusOK, tokens...)
	}
	change(tokens)
	for _, n := range nodes {
		n.comesToSay(http.StatusUnauthorized, tokens...)
	}
	u.dead = append(u.dead, tokens...)
}

func plainTokenOf(what, user string) func(*node) heldToken {
	return func(n *node) heldToken { return n.holdPlain(what, user) }
}

// changesReach makes a change of every kind on one node, and sees each on the other.
func (u *rollout) changesReach(from, to *node) {
	u.t.Helper()
	both, user := []*node{from, to}, u.newUser(from)
	u.ends(both, plainTokenOf("a token to delete", user), func(tokens []heldToken) {
		for _, h := range tokens {
			from.del(user, h.token).want(ok)
		}
	})
	u.ends(both, plainTokenOf("a token of a user to revoke", user), func([]heldToken) {
		from.admin(http.MethodPost, "/v1/users/"+user+"/revoke", "")
	})

	cleared, kept := "cleared-"+user, "kept-"+user
	from.set(alice, cleared, grant(user, "read")).want(ok)
	from.set(alice, kept, grant(user, "read")).want(ok)
	u.ends(both, func(n *node) heldToken { return n.holdShared("a token of a list to clear", user, cleared) }, func([]heldToken) {
		from.set(alice, cleared).want(ok)
	})
	to.addShared(user, "read", alice, cleared).want(denied)

	changed := u.newUser(from)
	u.ends(both, plainTokenOf("a token of a secret to replace", changed), func([]heldToken) {
		from.putUser(changed, `"secret_key":"s3cret-of-today"`)
	})
	to.add(changed, "read").want(needLogin)
	to.post(envelope("TOKEN_ADD", changed, "s3cret-of-today", `"attitude":"read"`)).want(ok)

	erased := u.newUser(from)
	u.ends(both, plainTokenOf("a token of a user to erase", erased), func([]heldToken) {
		from.admin(http.MethodDelete, "/v1/users/"+erased, "")
	})
	to.add(erased, "read").want(needLogin)

	for _, n := range both {
		u.live = append(u.live, n.holdPlain("a live plain token", user), n.holdShared("a live shared token", user, kept))
	}
	u.check(both...)
}

// commandsReach runs the commands of a folder, and sees their changes on the nodes.
func (u *rollout) commandsReach(commands *node, nodes ...*node) {
	u.t.Helper()
	user := u.newUser(nodes[0])
	Contains(u.t, commands.ams("users", "list"), user)
	u.ends(nodes, plainTokenOf("a token to revoke by command", user), func(tokens []heldToken) {
		for _, h := range tokens {
			Contains(u.t, commands.ams("token", "verify", h.token), user)
			commands.ams("revoke", "--token", h.token)
			commands.amsFails("deleted", "token", "verify", h.token)
		}
	})
	u.ends(nodes, plainTokenOf("a token of a user to revoke by command", user), func([]heldToken) { commands.ams("revoke", "--user", user) })

	secret := ""
	u.ends(nodes, plainTokenOf("a token of a secret to replace by command", user), func([]heldToken) { secret = commands.ams("users", "add", user) })
	u.ends(nodes, func(n *node) heldToken {
		token := n.post(envelope("TOKEN_ADD", user, secret, `"attitude":"read"`)).want(ok).Body.Token
		return heldToken{what: "a token of a user to remove by command", user: user, token: token}
	}, func([]heldToken) { commands.ams("users", "remove", user) })

	commands.ams("backup", commands.path("backup"))
	commands.ams("restore", commands.path("backup"))
	u.check(nodes...)
}
