//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/rules/access"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/verifier"
)

func decoded[T any](t *testing.T, text string) (value T) {
	t.Helper()
	Must(t, json.Unmarshal([]byte(text), &value))
	return value
}

// unpadded returns a table with one space between its cells.
func unpadded(table string) string {
	lines := strings.Split(table, "\n")
	for i, line := range lines {
		lines[i] = strings.Join(strings.Fields(line), " ")
	}
	return strings.Join(lines, "\n")
}

// aclPath is the route of a list that alice owns.
func aclPath(resource string) string {
	return "/v1/acl/" + alice + "?resource=" + url.QueryEscape(resource)
}

func TestAccessIsRemovedInEveryStore(t *testing.T) {
	losable(t, func(t *testing.T, n *node, _ func()) {
		follower := n.follower()
		for _, serving := range []bool{true, false} {
			version := n.set(alice, "lock", grant(bob, "write"), grant(carol, "read")).want(ok).Body.Version
			n.set(alice, "gate", grant(bob, "read")).want(ok)
			bobs, carols := n.addShared(bob, "write", alice, "lock").want(ok).Body.Token, n.addShared(carol, "read", alice, "lock").want(ok).Body.Token
			gate, plain, backup := n.addShared(bob, "read", alice, "gate").want(ok).Body.Token, n.token(bob), n.path(fmt.Sprint("backup-", serving))
			n.ams("backup", backup)
			if !serving {
				n.stop()
			}
			Contains(t, unpadded(n.ams("acl", "show", alice, "lock")), alice+" "+bob+" active write - - lock\n"+alice+" "+carol+" active read - - lock")
			Contains(t, unpadded(n.ams("users", "show", "+86 "+bob)), "stored yes\nmax_attitude write", "active read - - gate", "active write - - lock")
			n.amsFails("nothing was removed: this owner has no list", "acl", "remove", alice, "Lock", bob)
			n.amsFails("nothing was removed: that guest has no grant", "acl", "remove", alice, "gate", carol)
			n.amsFails("guest must be 11 digits", "acl", "remove", alice, "lock", "")
			n.amsFails("has no list", "acl", "show", alice, "lock ")

			out, err := n.command("acl", "remove", alice, "lock", bob).CombinedOutput()
			Must(t, err)
			Contains(t, unpadded(string(out)), "Removed", alice+" "+bob+" active write - - lock")
			Eventually(t, "the removal is audited", func() bool { return strings.Contains(string(out)+n.log.String(), `"resource":"lock","by":"operator"`) })
			Equal(t, "grants cleared", len(decoded[access.Removed](t, n.ams("acl", "remove", alice, "gate", "--json")).Removed.Grants), 1)
			n.amsFails("nothing was removed", "acl", "remove", alice, "lock", bob)
			if !serving {
				n.start()
			}
			n.awaitRefusal(bobs, "resource=lock")
			awaitVerdict(t, follower, bobs, verifier.ErrRevoked)

			n.ams("restore", backup)
			n.query(bob, bobs).want(gone)
			n.query(bob, gate).want(gone)
			n.addShared(bob, "read", alice, "lock").want(denied)
			n.addShared(bob, "read", alice, "gate").want(denied)
			n.query(carol, carols).want(ok)
			n.query(bob, plain).want(ok)
			n.send("ACL_SET", alice, `"resource":"lock","version":"`+version+`","acl":[`+grant(bob, "write")+`]`).want(conflict)
		}
	})
}

func TestAccessStatesAgreeWithTokens(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	const stranger = "13900000009"
	later := time.Now().Add(time.Hour)
	n.putUser(carol, `"max_attitude":"read","ys7_account_id":"sub\u202e1"`)
	n.set(alice, "a", grant(bob, "write", `"expire_time":`+milliseconds(later)), grant(carol, "write"), grant(stranger, "read")).want(ok)
	n.set(alice, "b", grant(bob, "read", `"start_time":`+milliseconds(later)), grant(carol, "read", `"expire_time":`+milliseconds(time.Now()))).want(ok)
	var states []string
	for _, l := range decoded[access.Lists](t, n.asService("ums", http.MethodGet, "/v1/acl/"+alice, "").body).Lists {
		for _, g := range l.Grants {
			states = append(states, string(g.State))
			for _, attitude := range []jwtutil.Attitude{jwtutil.Read, jwtutil.Write} {
				Equal(t, fmt.Sprint(g, " gets a token to ", attitude), n.addShared(g.Username, string(attitude), alice, l.Resource).is(ok), g.Allows.Allows(attitude))
			}
		}
	}
	Equal(t, "states", strings.Join(states, " "), "active active guest_not_stored not_started expired")

	before := time.Now().Add(-time.Second)
	n.ams("revoke", "--user", carol)
	body := n.asService("ums", http.MethodGet, "/v1/users/"+carol, "").body
	Equal(t, "the command and the route", fmt.Sprint(decoded[access.User](t, n.ams("users", "show", carol, "--json"))), fmt.Sprint(decoded[access.User](t, body)))
	revoked := time.UnixMilli(decoded[access.User](t, body).Revoked)
	Equal(t, fmt.Sprint("revoked at ", revoked), revoked.After(before) && time.Until(revoked) < 5*time.Second, true)
	Contains(t, unpadded(n.ams("users", "show", carol)), `ys7_account_id "sub\u202e1"`, "last revoked "+revoked.Format(time.RFC3339),
		"Shared by "+carol+": nothing", "active read (granted write) - - a", "expired read")
	Contains(t, unpadded(n.ams("users", "show", stranger)), "stored no\nlast revoked not in the last 31 days", "guest_not_stored")
	n.amsFails("username must be", "users", "show", "139")
	newNode(t).amsFails("there is no store", "acl", "show", alice)
}

func TestAccessOfUMSUsersPastOnePage(t *testing.T) {
	t.Parallel()
	n, _ := startWithUMS(t, "limits: {set_per_minute: 0}")
	Together(110, func(i int) {
		for _, a := range []answer{n.set(alice, fmt.Sprint("lock-", i), grant(bob, "write")), n.set(bob, fmt.Sprint("gate-", i), grant(alice, "read"), grant(carol, "read"))} {
			if !a.is(ok) {
				t.Error(a.raw)
			}
		}
	})
	user := decoded[access.User](t, n.asService("ums", http.MethodGet, "/v1/users/"+alice, "").body)
	Equal(t, "asks UMS", user.AsksUMS, true)
	Equal(t, "stored", user.Stored, false)
	Equal(t, "lists owned", len(user.Owned), 110)
	Equal(t, "grants held", len(user.Granted), 110)
	n.stop()
	table := n.ams("users", "show", alice)
	Contains(t, table, "UMS checks this user")
	Equal(t, "active grants", strings.Count(table, " active "), 220)
	Equal(t, "bob's guests", strings.Count(n.ams("acl", "show", bob), " active "), 220)
}

func TestAccessKeepsResourcesAsText(t *testing.T) {
	t.Parallel()
	n := startNode(t, noLimits)
	shown := map[string]string{
		"..": "..", ".": ".", "a/b": "a/b", "a%2Fb": "a%2Fb", "100%": "100%", "a+b": "a+b", "a b": "a b", "a&guest=all#": "a&guest=all#", "前门": "前门", "--json": "--json",
		"a b ": `"a b "`, "a\u00a0b": `"a\u00a0b"`, "a\u200db": `"a\u200db"`, "a\u3164": `"a\u3164"`, `\x1b[2J`: `"\\x1b[2J"`,
	}
	for resource := range shown {
		n.send("ACL_SET", alice, `"resource":"`+strings.ReplaceAll(resource, `\`, `\\`)+`","acl":[`+grant(bob, "read")+`]`).want(ok)
	}
	for resource, cell := range shown {
		table, err := run(exec.Command(binary, "acl", "show", "--config", n.path("config.yaml"), "--", alice, resource))
		Must(t, err)
		Equal(t, table, strings.HasSuffix(table, "-      "+cell), true)
		Equal(t, "shown", decoded[access.Lists](t, n.asService("ums", http.MethodGet, aclPath(resource), "").body).Lists[0].Resource, resource)
		Equal(t, "removed", decoded[access.Removed](t, n.asService("ums", http.MethodDelete, aclPath(resource)+"&guest=all", "").body).Removed.Resource, resource)
	}
	Equal(t, "what is left", n.asService("ums", http.MethodGet, "/v1/acl/"+alice, "").body, `{"lists":[]}`)
	for _, resource := range []string{"", "a\tb", "\x1b[2J"} {
		n.amsFails("printable", "acl", "show", alice, resource)
	}
}

func TestAccessRoutesRefuseWhatIsInDoubt(t *testing.T) {
	t.Parallel()
	n := startNode(t, "log.level: debug")
	n.set(alice, "lock", grant(bob, "write"), grant(carol, "write")).want(ok)
	token, lock := n.addShared(bob, "write", alice, "lock").want(ok).Body.Token, aclPath("lock")
	for _, route := range []string{"GET /v1/users/" + alice, "GET " + lock, "DELETE " + lock + "&guest=all"} {
		method, path, _ := strings.Cut(route, " ")
		Equal(t, route+" as nobody", n.do(method, n.internal+path, "").status, http.StatusUnauthorized)
		Equal(t, route+" as a verifier", n.asService("doorbell", method, path, "").status, http.StatusForbidden)
		Equal(t, route+" in public", n.do(method, n.public+path, "", "Authorization", basic("ums", serviceSecret)).status, http.StatusNotFound)
	}
	for _, rest := range []string{"", "&guest=", "&guest=139", "&geust=" + bob, "&guest=all&guest=" + bob, "%zz&guest=all", ";1&guest=all", "&1&guest=all"} {
		Equal(t, "DELETE with "+rest, n.asService("ums", http.MethodDelete, lock+rest, "").status, http.StatusBadRequest)
	}
	for _, rest := range []string{"s&guest=all", "&guest=" + alice} {
		Equal(t, "DELETE with "+rest, n.asService("ums", http.MethodDelete, lock+rest, "").status, http.StatusConflict)
	}
	Contains(t, n.asService("ums", http.MethodGet, lock+"s", "").body, `"error":"not_found"`)
	n.query(bob, token).want(ok)

	n.admin(http.MethodDelete, lock+"&guest="+bob, "")
	Equal(t, "forward auth", n.auth(token, "resource=lock").status, http.StatusUnauthorized)
	n.awaitLog(`"resource":"lock","by":"service:ums"`)
}

// In either order, the guest whom the owner adds stays. The removed one is back only by a SET that came later.
func TestAccessRemovalRacesTheOwner(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 2, "redis.url: "+StartRedis(t).URL(), "limits.set_per_minute: 0").nodes
	n, other := nodes[0], nodes[1]
	n.addUsers()
	for range 30 {
		version := n.set(alice, "lock", grant(bob, "write")).want(ok).Body.Version
		token := n.addShared(bob, "write", alice, "lock").want(ok).Body.Token
		var set answer
		var removal response
		Together(2, func(i int) {
			if i == 0 {
				set = n.send("ACL_SET", alice, `"resource":"lock","version":"`+version+`","acl":[`+grant(bob, "write")+","+grant(carol, "read")+`]`)
			} else {
				removal, _ = other.try(http.MethodDelete, other.internal+aclPath("lock")+"&guest="+bob, "", "Authorization", basic("ums", serviceSecret))
			}
		})
		Equal(t, removal.body, removal.status, http.StatusOK)
		other.query(bob, token).want(gone)
		left := grant(carol, "read")
		if !set.is(ok) {
			set.want(conflict)
			left = ""
		}
		other.send("ACL_QUERY", alice, `"resource":"lock"`).want(ok, `"acl":[`+left+`]`)
	}
}

func TestAccessCommandsAgainstAReleasedNode(t *testing.T) {
	t.Parallel()
	eachReleaseWithout(t, hasAccessCommands, func(t *testing.T, r *release) {
		n := newNodeOf(t, r.binary(t))
		n.start()
		n.addUsers()
		n.set(alice, "lock", grant(bob, "write")).want(ok)
		n.binary = binary
		for _, args := range [][]string{{"users", "show", alice}, {"acl", "show", alice}, {"acl", "remove", alice, "lock"}} {
			n.amsFails("the running service is older than this command", args...)
		}
		n.stop()
		Contains(t, unpadded(n.ams("acl", "remove", alice, "lock")), bob+" active write")
	})
}
