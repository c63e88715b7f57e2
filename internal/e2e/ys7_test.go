//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestYS7AreaIsListedByAReload(t *testing.T) {
	t.Parallel()
	ys7 := StartYS7(t, time.Now)
	area := ys7.StartArea(t)
	n := startNode(t, ys7Settings(ys7))
	n.putUser(bob, `"ys7_account_id":"b"`)
	n.getEx(bob, "").want(vendorError)
	n.awaitLog("ys7.area_domains")
	n.awaitLog(area.URL)
	Equal(t, "calls to the area", area.Calls.Load(), 0)

	n.reloaded("ams_reloads_total", func() { n.configure(ys7Settings(ys7, fmt.Sprintf("area_domains: [%q]", area.URL))) })
	n.getEx(bob, "").want(ok, `"ra.b.2"`)
	var envelope struct{ AMS struct{ Body map[string]any } }
	Must(t, json.Unmarshal([]byte(n.getEx(alice, "").want(ok).raw), &envelope))
	Equal(t, "fields", strings.Join(slices.Sorted(maps.Keys(envelope.AMS.Body)), " "), "accessToken expire_time")
	Equal(t, "calls to base_url", ys7.Calls.Load(), 1)
}

func TestYS7PauseHoldsAcrossNodes(t *testing.T) {
	t.Parallel()
	redis, ys7 := StartRedis(t), StartYS7(t, time.Now)
	c := startCluster(t, 2, "redis.url: "+redis.URL(), ys7Settings(ys7))
	c.nodes[0].addUsers()
	user := func(i int) string { return fmt.Sprint(13700000000 + i) }
	for i := range 200 {
		c.nodes[0].putUser(user(i), fmt.Sprintf(`"secret_key":%q,"ys7_account_id":"s%d"`, Secret(user(i)), i))
	}
	c.nodes[0].getEx(alice, "").want(ok)

	ys7.Instead(Answer(200, YS7Refusal("10029")))
	Together(200, func(i int) {
		if a := c.nodes[i%2].getEx(user(i), ""); !a.is(vendorError) {
			t.Error(a.raw)
		}
	})
	// Two calls a node, and room for a slow machine to outlast two pauses.
	if refused := ys7.Calls.Load() - 1; refused > 12 {
		t.Fatalf("%d refused calls", refused)
	}
	c.nodes[1].getEx(alice, "").want(ok)

	ys7.Instead(nil)
	c.nodes[0].putUser(bob, `"ys7_account_id":"b"`)
	Eventually(t, "the pause ends", func() bool { return c.nodes[1].getEx(bob, "").is(ok) })
}
