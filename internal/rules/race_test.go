package rules_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

// Each change runs while the guest asks for tokens without pause. None of those may outlive it.
func TestNoTokenSurvivesAChangeThatItRaced(t *testing.T) {
	s := newSystem(t)
	defer s.close()
	owner, guest, name := people[0], people[1], acl.Name{Owner: people[0], Resource: "lock"}
	set := func(grants ...acl.Grant) error {
		_, err := s.Service.SetList(t.Context(), as(owner), name, listOf(grants))
		return err
	}
	put := func(in users.Input) error {
		_, err := s.Service.Users.Put(t.Context(), "test", []users.Input{in}, false)
		return err
	}
	for what, change := range map[string]func() error{
		"removing the grant": func() error { return set() },
		"a new secret":       func() error { return put(users.Input{Username: guest, Secret: new("other")}) },
		"lowering the owner": func() error { return put(users.Input{Username: owner, MaxAttitude: new("read")}) },
		"erasing the owner": func() error {
			_, err := s.Service.Users.Erase(t.Context(), "test", owner)
			return err
		},
	} {
		for range 10 {
			s.put(owner, jwtutil.Write)
			s.put(guest, jwtutil.Write)
			Must(t, set(acl.Grant{Username: guest, Attitude: jwtutil.Write}))
			var done atomic.Bool
			var issued [3][]string
			Together(len(issued)+1, func(i int) {
				if i == len(issued) {
					time.Sleep(time.Millisecond)
					if err := change(); err != nil {
						t.Error(err)
					}
					done.Store(true)
				}
				for !done.Load() {
					if token, err := s.Service.Add(t.Context(), as(guest), jwtutil.Write, name); err == nil {
						issued[i] = append(issued[i], token)
					}
					runtime.Gosched()
				}
			})
			for _, token := range slices.Concat(issued[:]...) {
				_, err := s.Service.VerifyToken(token)
				Equal(t, "after "+what, err, jwtutil.ErrRevoked)
			}
		}
	}
}

func TestSetOfAnOwnerWhoWasErasedMeanwhileFails(t *testing.T) {
	s := newSystem(t)
	defer s.close()
	_, err := s.Service.Users.Erase(t.Context(), "test", people[0])
	Must(t, err)
	list := acl.List{
		Name:     acl.Name{Owner: people[0], Resource: "lock"},
		OwnerMax: jwtutil.Write,
		Grants:   []acl.Grant{{Username: people[1], Attitude: jwtutil.Read}},
	}
	_, err = s.Service.Lists.Set(t.Context(), "", list, acl.Conditions{Version: acl.AnyVersion})
	Fails(t, err, "revoked during the request")
}

func TestOneOwnerCannotFillTheRevocationList(t *testing.T) {
	s := newSystem(t)
	defer s.close()
	s.put(people[0], jwtutil.Write)
	s.Service.Policy().Limits = rules.NewLimits(settings.Limits{Set: 1}, s.clock.Now)
	set := func(first, count int) fault.Kind {
		s.clock.Advance(time.Minute)
		grants := make([]acl.Grant, count)
		for i := range grants {
			grants[i] = acl.Grant{Username: fmt.Sprint(13000000000 + first + i), Attitude: jwtutil.Read}
		}
		_, err := s.Service.SetList(t.Context(), as(people[0]), acl.Name{Resource: "lock"}, listOf(grants))
		return fault.KindOf(err)
	}
	Equal(t, "the first list", set(0, 200), fault.None)
	Equal(t, "a list of other guests", set(200, 200), fault.None)
	Equal(t, "a third list of other guests", set(400, 200), fault.TooMany)
	Equal(t, "removing a guest", set(200, 199), fault.None)
	s.clock.Advance(25 * time.Hour)
	Equal(t, "a day later", set(400, 200), fault.None)
}

func TestPrunedEntryThatLingersAtAVerifierSparesNewTokens(t *testing.T) {
	s := newSystem(t)
	defer s.close()
	s.put(people[0], jwtutil.Write)
	Must(t, s.Service.Users.Revoke(t.Context(), "test", people[0]))
	s.clock.Advance(revocation.MaxTTL + 25*time.Hour)
	var lingering revocation.List
	epoch := s.Service.Ledger.List.Epoch(revocation.User, people[0])
	lingering.Add(revocation.Entry{Kind: revocation.User, ID: people[0], Epoch: epoch})
	Must(t, s.Store.Prune(t.Context(), s.clock.Now()))
	token, err := s.Service.Add(t.Context(), as(people[0]), jwtutil.Read, acl.Name{})
	Must(t, err)
	claims, err := s.Service.VerifyToken(token)
	Must(t, err)
	Equal(t, "entries after pruning", s.Service.Ledger.List.Len(), 0)
	Equal(t, "the lingering entry revokes the new token", claims.RevokedIn(&lingering), false)
}

func TestKeySetFollowsAClockThatStepsBack(t *testing.T) {
	s := newSystem(t)
	defer s.close()
	s.keys[0].RetireAt = s.clock.Now().Add(time.Hour)
	s.put(people[0], jwtutil.Write)
	token, err := s.Service.Add(t.Context(), as(people[0]), jwtutil.Read, acl.Name{})
	Must(t, err)
	s.clock.Advance(8 * time.Hour)
	Equal(t, "ahead", string(s.Service.Keys().JWKS), `{"keys":[]}`)
	Must(t, s.Service.RevokeToken(t.Context(), "test", token))
	s.clock.Advance(-8 * time.Hour)
	Contains(t, string(s.Service.Keys().JWKS), s.keys[0].ID())
	_, err = s.Service.VerifyToken(token)
	Equal(t, "a token revoked while its key looked retired", err, jwtutil.ErrRevoked)
}

// haltingLists fails every change of a user's lists, as if the node had stopped just before it.
type haltingLists struct{ users.Lists }

func (haltingLists) Erase(context.Context, string) error { return errors.New("halted") }

func (haltingLists) Cap(context.Context, string, jwtutil.Attitude) error { return errors.New("halted") }

func (s *system) haltingUsers() *users.StoredUsers {
	return users.NewStoredUsers(s.Store, haltingLists{}, s.Service.Ledger, s.Service.Log, s.clock.Now, 1000)
}

func TestRetriedImportReachesTheLists(t *testing.T) {
	s := newSystem(t)
	defer s.close()
	name := acl.Name{Owner: people[0], Resource: "lock"}
	s.put(people[0], jwtutil.Read)
	grants := []acl.Grant{{Username: people[1], Attitude: jwtutil.Write}}
	_, err := s.Service.SetList(t.Context(), as(people[0]), name, listOf(grants))
	Must(t, err)
	inputs := []users.Input{
		{Username: people[0], MaxAttitude: new("write")},
		{Username: people[1], Secret: new(Secret(people[1]))},
	}
	_, err = s.haltingUsers().Put(t.Context(), "test", inputs, false)
	Fails(t, err, "halted")
	_, err = s.Service.Users.Put(t.Context(), "test", inputs, false)
	Must(t, err)
	_, err = s.Service.Add(t.Context(), as(people[1]), jwtutil.Write, name)
	Must(t, err)
}

func TestErasureHoldsBeforeAnyListIsTouched(t *testing.T) {
	s := newSystem(t)
	defer s.close()
	owner, guest, name := people[0], people[1], acl.Name{Owner: people[0], Resource: "lock"}
	s.put(owner, jwtutil.Write)
	s.put(guest, jwtutil.Write)
	grants := []acl.Grant{{Username: guest, Attitude: jwtutil.Write}}
	_, err := s.Service.SetList(t.Context(), as(owner), name, listOf(grants))
	Must(t, err)
	token, err := s.Service.Add(t.Context(), as(guest), jwtutil.Write, name)
	Must(t, err)
	_, err = s.haltingUsers().Erase(t.Context(), "test", guest)
	Fails(t, err, "halted")
	_, err = s.Service.VerifyToken(token)
	Equal(t, "the guest's token", err, jwtutil.ErrRevoked)
	s.put(guest, jwtutil.Write)
	_, err = s.Service.Add(t.Context(), as(guest), jwtutil.Write, name)
	Equal(t, "the next holder of the number", fault.KindOf(err), fault.Denied)
	repaired, err := s.Service.Repair(t.Context())
	Must(t, err)
	Equal(t, "lists repaired", repaired, 1)
}

// BenchmarkErase erases a user who holds 20,000 grants.
func BenchmarkErase(b *testing.B) {
	s := newSystem(b)
	defer s.close()
	for b.Loop() {
		b.StopTimer()
		Together(200, func(worker int) {
			for i := range 100 {
				list := acl.List{
					Name:     acl.Name{Owner: fmt.Sprint(13900000000 + worker), Resource: fmt.Sprint(i)},
					OwnerMax: jwtutil.Write, Grants: []acl.Grant{{Username: people[0], Attitude: jwtutil.Read}},
				}
				_, err := s.Service.Lists.Set(b.Context(), "", list, acl.Conditions{Version: acl.AnyVersion})
				if err != nil {
					b.Error(err)
				}
			}
		})
		b.StartTimer()
		_, err := s.Service.Users.Erase(b.Context(), "test", people[0])
		Must(b, err)
	}
}

// BenchmarkLists alternates between two stores, and reports the larger one's cost as a ratio.
func BenchmarkLists(b *testing.B) {
	const perOwner = 10
	sizes := [2]int{10_000, 100_000}
	owner := func(i int) string { return fmt.Sprintf("139%08d", i/perOwner) }
	name := func(i int) acl.Name { return acl.Name{Resource: fmt.Sprint("lock-", i)} }
	set := func(s *system, i int) {
		grants := []acl.Grant{{Username: owner(rand.IntN(1e6)), Attitude: jwtutil.Write}}
		if _, err := s.Service.SetList(b.Context(), as(owner(i)), name(i), listOf(grants)); err != nil {
			b.Error(err)
		}
	}
	query := func(s *system, i int) {
		list, err := s.Service.GetList(b.Context(), as(owner(i)), name(i))
		Must(b, err)
		Equal(b, "grants", len(list.Grants), 1)
	}
	var systems [2]*system
	for n, size := range sizes {
		systems[n] = newSystem(b)
		defer systems[n].close()
		Together(200, func(worker int) {
			for i := worker * size / 200; i < (worker+1)*size/200; i++ {
				if i%perOwner == 0 {
					systems[n].put(owner(i), jwtutil.Write)
				}
				set(systems[n], i)
			}
		})
	}
	for what, run := range map[string]func(*system, int){"SET": set, "QUERY": query} {
		b.Run(what, func(b *testing.B) {
			var spent [2]time.Duration
			for b.Loop() {
				for n, size := range sizes {
					start := time.Now()
					run(systems[n], rand.IntN(size))
					spent[n] += time.Since(start)
				}
			}
			b.ReportMetric(float64(spent[0].Microseconds())/float64(b.N), "µs-at-10k")
			b.ReportMetric(float64(spent[1])/float64(spent[0]), "100k/10k")
		})
	}
}
