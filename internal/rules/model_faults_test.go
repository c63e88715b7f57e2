package rules_test

import (
	"bytes"
	"maps"
	"time"

	"pgregory.net/rapid"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/node/admin"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/store/backup"
	"github.com/wonlycloud/ams/jwtutil"
)

// past is what the model needs in order to say what a restore gives.
type past struct {
	saved *snapshot
	// erased and set are what the present store has acknowledged.
	erased map[string]bool
	set    map[acl.Name]bool
	// skewed says that a clock was wrong at some time. A restore may then keep out, and revoke, too much.
	skewed bool
}

type snapshot struct {
	file  []byte
	most  map[string]jwtutil.Attitude
	lists map[acl.Name]map[string]acl.Grant
	// merged says that the present store has had all of it.
	merged bool
}

func (m *model) forget() {
	m.most, m.lists, m.userless = map[string]jwtutil.Attitude{}, map[acl.Name]map[string]acl.Grant{}, true
	m.erased, m.set = map[string]bool{}, map[acl.Name]bool{}
	m.kill(func(*token) bool { return true })
	if m.saved != nil {
		m.saved.merged = false
	}
}

// tend does what a node does as time passes, with pruning that trusts the clock at once.
func (m *model) tend() {
	renewed, err := m.Store.KeepTime(m.t.Context())
	Must(m.t, err)
	m.kill(func(*token) bool { return renewed })
	if renewed && !m.skewed {
		m.t.Fatal("all tokens ended, and no clock was wrong")
	}
	Must(m.t, m.Store.Prune(m.t.Context(), m.clock.Now()))
}

func (m *model) LoseStore(*rapid.T) {
	m.close()
	m.clock.Advance(2 * time.Second)
	m.dir = m.t.TempDir()
	m.open()
	m.forget()
}

func (m *model) Backup(t *rapid.T) {
	var file bytes.Buffer
	_, err := admin.Local(m.Service, nil).Backup(t.Context(), &file, "")
	Must(m.t, err)
	m.saved = &snapshot{file.Bytes(), maps.Clone(m.most), map[acl.Name]map[string]acl.Grant{}, true}
	for name, grants := range m.lists {
		m.saved.lists[name] = maps.Clone(grants)
	}
}

// Disaster runs a backup, a loss, some changes and a restore, which random steps would seldom put in this order.
func (m *model) Disaster(t *rapid.T) {
	m.Backup(t)
	m.LoseStore(t)
	for range 3 {
		rapid.SampledFrom([]func(*rapid.T){m.Put, m.Set, m.Clear, m.Erase, m.ClockBehind}).Draw(t, "meanwhile")(t)
	}
	m.Restore(t)
}

func (m *model) Clear(t *rapid.T) {
	name := listNames.Draw(t, "list")
	m.put(name.Owner, jwtutil.Write)
	m.most[name.Owner], m.userless = jwtutil.Write, false
	_, err := m.Service.SetList(t.Context(), as(name.Owner), name, listOf(nil))
	Must(m.t, err)
	m.kill(func(k *token) bool { return k.share == name })
	m.lists[name], m.set[name] = map[string]acl.Grant{}, true
}

func (m *model) Restore(t *rapid.T) {
	if m.saved == nil {
		t.Skip()
	}
	var summary backup.Summary
	header, err := backup.Read(bytes.NewReader(m.saved.file), func(c backup.Chunk) error {
		summary.Add(c)
		return nil
	})
	Must(m.t, err)
	client := admin.Local(m.Service, nil)
	about, err := client.About(t.Context())
	Must(m.t, err)
	if about.ForgetsSince(header) {
		return
	}
	_, err = client.Restore(t.Context(), bytes.NewReader(m.saved.file), &summary, about.Overlap(header, &summary))
	Must(m.t, err)
	if m.userless = false; !m.saved.merged {
		m.merge()
	}
	if m.skewed && m.lacksSome(t) {
		m.LoseStore(t)
		return
	}
	m.kill(func(k *token) bool {
		_, err := m.Service.VerifyToken(k.text)
		return m.skewed && err != nil
	})
	for who, most := range m.most {
		m.put(who, most) // which brings what their lists give into line
	}
}

func (m *model) merge() {
	m.saved.merged = true
	for who, most := range m.saved.most {
		if m.most[who] == "" && !m.erased[who] {
			m.most[who] = most
		}
	}
	for name, grants := range m.saved.lists {
		if !m.set[name] && !m.erased[name.Owner] {
			m.lists[name] = maps.Clone(grants)
			maps.DeleteFunc(m.lists[name], func(guest string, _ acl.Grant) bool { return m.erased[guest] })
		}
	}
}

// lacksSome reports whether the store has less than the model, and fails if it has more.
func (m *model) lacksSome(t *rapid.T) (lacks bool) {
	for _, who := range people {
		most, err := m.Service.Users.Ceiling(t.Context(), who)
		Must(m.t, err)
		if most > m.most[who] {
			t.Fatalf("%s may %s, want %q", who, most, m.most[who])
		}
		name := acl.Name{Owner: who, Resource: "门"}
		list, err := m.Service.Lists.Get(t.Context(), name)
		Must(m.t, err)
		for _, g := range list.Grants {
			if g.ID = ""; g != m.lists[name][g.Username] {
				t.Fatalf("the list of %s has %v, want %v", who, g, m.lists[name])
			}
		}
		lacks = lacks || most != m.most[who] || len(list.Grants) != len(m.lists[name])
	}
	return lacks
}

// excursion runs fn with the clock off by a step, perhaps after a restart.
func (m *model) excursion(t *rapid.T, step time.Duration, fn func(*rapid.T)) {
	m.skewed = true
	m.clock.Advance(step)
	if rapid.Bool().Draw(t, "restarts") {
		m.Restart(t)
	}
	fn(t)
	m.clock.Advance(-step)
	m.Restart(t)
	m.tend()
}

func (m *model) ClockAhead(t *rapid.T) {
	step := rapid.SampledFrom([]time.Duration{8 * time.Hour, ttl + time.Hour, 2 * ttl}).Draw(t, "step")
	m.excursion(t, step, func(*rapid.T) { m.tend() })
}

func (m *model) ClockBehind(t *rapid.T) {
	m.excursion(t, -ttl-24*time.Hour, rapid.SampledFrom([]func(*rapid.T){m.Revoke, m.Erase, m.Put}).Draw(t, "change"))
}
