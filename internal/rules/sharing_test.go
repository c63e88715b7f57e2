package rules_test

import (
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/jwtutil"
)

var frontDoor = acl.Name{Owner: people[0], Resource: "front"}

func listOf(grants []acl.Grant) func() ([]acl.Grant, int64, error) {
	return func() ([]acl.Grant, int64, error) { return grants, acl.AnyVersion, nil }
}

func (s *system) shareFrontDoor(grant acl.Grant) {
	s.t.Helper()
	_, err := s.Service.SetList(s.t.Context(), as(frontDoor.Owner), frontDoor, listOf([]acl.Grant{grant}))
	Must(s.t, err)
}

func TestLaterStartEndsTheTokensOfAGrant(t *testing.T) {
	s, guest := newPeopledSystem(t), people[1]
	startIn := func(d time.Duration) {
		s.shareFrontDoor(acl.Grant{Username: guest, Attitude: jwtutil.Read, Start: s.clock.Now().Add(d).UnixMilli()})
	}
	startIn(-time.Hour)
	token := s.issue(guest, jwtutil.Read, frontDoor)
	startIn(-2 * time.Hour)
	Must(t, s.verdict(token))
	startIn(time.Hour)
	Equal(t, "after a later start", s.verdict(token), jwtutil.ErrRevoked)
}

func TestGuestGetsNoMoreThanTheOwnerHas(t *testing.T) {
	guest := people[1]
	for name, lower := range map[string]func(*system){
		"by the source of users": func(s *system) {
			s.change(func(p *rules.Settings) { p.Source = readOnly{p.Source, frontDoor.Owner} })
		},
		// UMS cannot be asked about an owner who is not signing in, so then the list alone knows.
		"by the list": func(s *system) { Must(t, s.Service.Lists.Cap(t.Context(), frontDoor.Owner, jwtutil.Read)) },
	} {
		s := newPeopledSystem(t)
		s.shareFrontDoor(acl.Grant{Username: guest, Attitude: jwtutil.Write})
		s.issue(guest, jwtutil.Write, frontDoor)
		lower(s)
		_, err := s.Service.Add(t.Context(), as(guest), jwtutil.Write, frontDoor)
		Equal(t, "the refusal "+name, fault.ReasonOf(err), "wider_than_owner")
		s.issue(guest, jwtutil.Read, frontDoor)
	}
}
