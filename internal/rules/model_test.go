package rules_test

import (
	"io"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/keys"
	"github.com/wonlycloud/ams/internal/keys/keyfile"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/node"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
)

const ttl = 30 * 24 * time.Hour

// system is the rules on a real embedded store, with a clock that the test moves.
type system struct {
	*node.StoredData
	t     testing.TB
	dir   string
	keys  jwtutil.Ring
	clock Clock
}

func newSystem(t testing.TB) *system {
	key, err := keyfile.Generate("EdDSA")
	Must(t, err)
	s := &system{t: t, dir: t.TempDir(), keys: jwtutil.Ring{key.Key}}
	s.open()
	return s
}

func (s *system) open() {
	var err error
	config := &settings.Config{DataDir: s.dir, CachedUsers: 1_000_000}
	s.StoredData, err = node.OpenStoredData(s.t.Context(), config, logging.New(io.Discard), s.clock.Now, false)
	Must(s.t, err)
	s.Service.SetPolicy(&rules.Policy{
		Set: keys.Set{Keys: s.keys}, Settings: rules.Settings{
			TTL: ttl, Checker: &jwtutil.Checker{Issuer: "i", Audience: "a", Revoked: &s.Service.Ledger.List},
			Source: s.Service.Users, Limits: rules.NewLimits(settings.Limits{}, s.clock.Now),
		},
	})
}

func (s *system) close() { Must(s.t, s.Backend.Close()) }

func (s *system) put(username string, most jwtutil.Attitude) {
	in := users.Input{Username: username, Secret: new(Secret(username)), MaxAttitude: new(string(most))}
	_, err := s.Service.Users.Put(s.t.Context(), "test", []users.Input{in}, false)
	Must(s.t, err)
}

func as(username string) rules.Caller {
	return rules.Caller{Username: username, Secret: Secret(username)}
}

// model says who may do what, with no ids, epochs or revocations: it marks tokens dead one by one.
type model struct {
	*system
	most   map[string]jwtutil.Attitude
	lists  map[acl.Name]map[string]acl.Grant
	tokens []*token
	// userless is a store that has never had a user.
	userless bool
	past
}

type token struct {
	text, holder string
	share        acl.Name
	expires      time.Time
	dead         bool
}

var (
	people    = []string{"18800000001", "18800000002", "18800000003"}
	person    = rapid.SampledFrom(people)
	attitude  = rapid.SampledFrom([]jwtutil.Attitude{jwtutil.Write, jwtutil.Read})
	listNames = rapid.Custom(func(t *rapid.T) acl.Name {
		return acl.Name{Owner: rapid.SampledFrom(people[:2]).Draw(t, "owner"), Resource: "门"}
	})
)

func (m *model) kill(doomed func(*token) bool) {
	for _, t := range m.tokens {
		t.dead = t.dead || doomed(t)
	}
}

// expect checks an outcome, which is a refusal for a caller who is not stored.
func (m *model) expect(t *rapid.T, caller string, err error, want fault.Kind) bool {
	if m.most[caller] == "" {
		if want = fault.NeedLogin; m.userless && !m.erased[caller] {
			want = fault.Unavailable
		}
	}
	if fault.KindOf(err) != want {
		t.Fatalf("got %v, want %v", err, want)
	}
	return err == nil
}

func (m *model) Set(t *rapid.T) {
	name, next := listNames.Draw(t, "list"), map[string]acl.Grant{}
	var grants []acl.Grant
	for _, guest := range people {
		g, had := m.lists[name][guest]
		choice := rapid.SampledFrom([]string{"new", "keep", "drop"}).Draw(t, "change")
		if choice == "drop" {
			continue
		}
		if choice == "new" || !had {
			g = acl.Grant{Username: guest, Attitude: attitude.Draw(t, "attitude")}
			if rapid.IntRange(0, 3).Draw(t, "later") == 3 {
				g.Start = m.clock.Now().Add(time.Hour).UnixMilli()
			}
			if life := rapid.SampledFrom([]time.Duration{0, 2 * time.Hour, 900 * time.Hour}).Draw(t, "life"); life > 0 {
				g.Expire = m.clock.Now().Add(life).UnixMilli()
			}
		}
		grants, next[guest] = append(grants, g), g
	}
	_, err := m.Service.SetList(t.Context(), as(name.Owner), name, listOf(grants))
	if !m.expect(t, name.Owner, err, fault.None) {
		return
	}
	m.kill(func(k *token) bool {
		was, is := m.lists[name][k.holder], next[k.holder]
		return k.share == name && (is.Attitude == "" || is.Attitude < was.Attitude || is.Start > was.Start ||
			(is.Expire != 0 && (was.Expire == 0 || is.Expire < was.Expire)))
	})
	m.lists[name], m.set[name] = next, true
}

func (m *model) add(t *rapid.T, share acl.Name) {
	holder, asked, now := person.Draw(t, "holder"), attitude.Draw(t, "asked"), m.clock.Now()
	allowed, expires := asked <= m.most[holder], now.Add(ttl) // "" < "read" < "write"
	if g := m.lists[share][holder]; share.Owner != "" {
		if g.Expire != 0 && g.Expire < expires.UnixMilli() {
			expires = time.UnixMilli(g.Expire)
		}
		inForce := g.Start <= now.UnixMilli() && now.Before(expires)
		allowed = allowed && inForce && asked <= g.Attitude && asked <= m.most[share.Owner]
	}
	text, err := m.Service.Add(t.Context(), as(holder), asked, share)
	if m.expect(t, holder, err, map[bool]fault.Kind{true: fault.None, false: fault.Denied}[allowed]) {
		m.tokens = append(m.tokens, &token{text: text, holder: holder, share: share, expires: expires})
	}
}

func (m *model) AddPlain(t *rapid.T) { m.add(t, acl.Name{}) }

func (m *model) AddShared(t *rapid.T) {
	for range 3 {
		m.add(t, listNames.Draw(t, "list"))
	}
}

func (m *model) Del(t *rapid.T) {
	if len(m.tokens) == 0 {
		t.Skip()
	}
	k, caller := rapid.SampledFrom(m.tokens).Draw(t, "token"), person.Draw(t, "caller")
	want := map[bool]fault.Kind{true: fault.None, false: fault.InvalidToken}[caller == k.holder]
	if m.expect(t, caller, m.Service.Delete(t.Context(), as(caller), k.text), want) {
		k.dead = true
	}
}

func (m *model) Revoke(t *rapid.T) {
	who := person.Draw(t, "user")
	Must(m.t, m.Service.Users.Revoke(t.Context(), "test", who))
	m.kill(func(k *token) bool { return k.holder == who })
}

func (m *model) Put(t *rapid.T) {
	who, most := person.Draw(t, "user"), attitude.Draw(t, "max_attitude")
	m.put(who, most)
	if most < m.most[who] {
		m.kill(func(k *token) bool {
			return k.holder == who || (k.share.Owner == who && m.lists[k.share][k.holder].Attitude == jwtutil.Write)
		})
	}
	m.most[who], m.userless = most, false
}

func (m *model) Erase(t *rapid.T) {
	who := person.Draw(t, "user")
	_, err := m.Service.Users.Erase(t.Context(), "test", who)
	Must(m.t, err)
	m.kill(func(k *token) bool { return k.holder == who || k.share.Owner == who })
	delete(m.most, who)
	m.erased[who] = true
	for name, grants := range m.lists {
		if delete(grants, who); name.Owner == who {
			delete(m.lists, name)
		}
	}
	if rapid.IntRange(0, 3).Draw(t, "stays away") < 3 {
		m.put(who, jwtutil.Write)
		m.most[who], m.userless = jwtutil.Write, false
	}
}

func (m *model) Restart(*rapid.T) {
	m.close()
	m.open()
}

func (m *model) Wait(t *rapid.T) {
	steps := []time.Duration{time.Second, time.Hour, 3 * time.Hour, ttl - time.Second, ttl + time.Hour}
	m.clock.Advance(rapid.SampledFrom(steps).Draw(t, "time"))
	m.tend()
}

func (m *model) Check(t *rapid.T) {
	for i, k := range m.tokens {
		if _, err := m.Service.VerifyToken(k.text); (err == nil) != (!k.dead && m.clock.Now().Before(k.expires)) {
			t.Fatalf("token %d of %s for %v: dead is %t, and the check says %v", i, k.holder, k.share, k.dead, err)
		}
	}
	for _, owner := range people {
		name := acl.Name{Owner: owner, Resource: "门"}
		list, err := m.Service.Lists.Get(t.Context(), name)
		Must(m.t, err)
		want := slices.Sorted(maps.Keys(m.lists[name]))
		if !slices.EqualFunc(list.Grants, want, func(g acl.Grant, guest string) bool {
			g.ID = ""
			return g == m.lists[name][guest]
		}) {
			t.Fatalf("list is %v, want %v", list.Grants, m.lists[name])
		}
	}
}

func TestAgainstTheModel(t *testing.T) {
	Property(t, func(rt *rapid.T) {
		m := &model{system: newSystem(t)}
		m.forget()
		defer func() { m.close() }()
		for _, who := range people {
			m.put(who, jwtutil.Write)
			m.most[who], m.userless = jwtutil.Write, false
		}
		rt.Repeat(rapid.StateMachineActions(m))
	})
}
