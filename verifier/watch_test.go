package verifier

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/revocation"
)

// A watch has ended exactly when Verify refuses its token, and nothing is kept of it then.
func TestWatchesAgreeWithVerify(t *testing.T) {
	key := newCaseKey(t)(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), nil)
	Property(t, func(rt *rapid.T) {
		var clock Clock
		clock.Advance(time.Unix(caseNow, 0).Sub(clock.Now()))
		v, err := FromKeys([]byte(key.jwks), Config{Issuer: "https://ams.example", Audience: "ams", Now: clock.Now})
		Must(t, err)
		v.checker.Revoked = new(revocation.List)
		type watched struct {
			token   string
			alive   context.Context
			stop    context.CancelFunc
			stopped bool
		}
		var all []*watched
		id, need := rapid.SampledFrom([]string{"a", "b", "c", "d"}), Need{Resource: "门 1", AllowPlain: true}
		rt.Repeat(map[string]func(*rapid.T){
			"watch": func(rt *rapid.T) {
				claims := fmt.Sprintf(`"jti":%q,"sub":%[2]q,"username":%[2]q,"epoch":%d,"exp":%d`,
					id.Draw(rt, "jti"), id.Draw(rt, "user"),
					rapid.IntRange(0, 3).Draw(rt, "epoch"), clock.Now().Unix()+rapid.Int64Range(1, 9).Draw(rt, "life"))
				if rapid.Bool().Draw(rt, "shared") {
					claims += fmt.Sprintf(`,%s,"grant":%q`, shared, id.Draw(rt, "grant"))
				}
				w := &watched{token: key.sign(t, "", claims)}
				_, w.alive, w.stop, _ = v.Watch(t.Context(), w.token, need)
				all = append(all, w)
			},
			"revoke": func(rt *rapid.T) {
				e := revocation.Entry{
					Kind:  rapid.SampledFrom(append(indexed, revocation.Lists)).Draw(rt, "kind"),
					ID:    id.Draw(rt, "id"),
					Epoch: rapid.Int64Range(0, 8).Draw(rt, "epoch"),
				}
				if e.Kind == revocation.Lists {
					e.ID = revocation.AllLists
				}
				v.checker.Revoked.Add(e)
				v.watches.review([]revocation.Entry{e}, false)
			},
			"wait": func(*rapid.T) {
				clock.Advance(time.Second)
				v.watches.tick()
			},
			"stop": func(rt *rapid.T) {
				if len(all) > 0 {
					w := rapid.SampledFrom(all).Draw(rt, "watch")
					w.stop()
					w.stopped = true
				}
			},
			"": func(rt *rapid.T) {
				for i, w := range all {
					_, err := v.Verify(t.Context(), w.token, need)
					if ended := w.alive.Err() != nil; ended != (err != nil || w.stopped) {
						rt.Fatalf("watch %d says %v, and Verify %v", i, context.Cause(w.alive), err)
					}
				}
			},
		})
		for _, w := range all {
			w.stop()
		}
		ws := &v.watches
		Equal(t, "what is kept", len(ws.queue)+len(ws.chains[0])+len(ws.chains[1])+len(ws.chains[2]), 0)
	})
}
