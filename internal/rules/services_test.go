package rules_test

import (
	"net/netip"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/settings"
)

func TestServiceNeedsItsOwnSecretAndTheRole(t *testing.T) {
	s := newSystem(t)
	defer s.close()
	_, err := s.Service.Authorize(netip.Addr{}, rules.RoleVerify, []string{""}, []string{""})
	Fails(t, err, "no services are configured")

	s.change(func(p *rules.Settings) {
		p.Accounts = []settings.Service{
			{Name: "door", Secret: "of-door", Roles: []string{"verify"}},
			{Name: "ums", Secret: "of-ums", Roles: []string{"admin"}},
		}
	})
	for what, c := range map[string]struct {
		role           rules.Role
		names, secrets []string
		signedIn       string
		refusal        fault.Kind
	}{
		"a verifier":          {rules.RoleVerify, []string{"door"}, []string{"of-door"}, "door", fault.None},
		"the second spelling": {rules.RoleAdmin, []string{"u%6Ds", "ums"}, []string{"x", "of-ums"}, "ums", fault.None},

		"a verifier as admin":       {rules.RoleAdmin, []string{"door"}, []string{"of-door"}, "", fault.Denied},
		"an admin as verifier":      {rules.RoleVerify, []string{"ums"}, []string{"of-ums"}, "", fault.Denied},
		"another service's secret":  {rules.RoleAdmin, []string{"ums"}, []string{"of-door"}, "", fault.NeedLogin},
		"a wrong secret and role":   {rules.RoleAdmin, []string{"door"}, []string{"x"}, "", fault.NeedLogin},
		"no secret":                 {rules.RoleVerify, []string{"door"}, []string{""}, "", fault.NeedLogin},
		"a stranger with no secret": {rules.RoleVerify, []string{"unknown"}, []string{""}, "", fault.NeedLogin},

		"a later name's secret": {rules.RoleAdmin, []string{"ums", "door"}, []string{"of-door"}, "", fault.NeedLogin},
	} {
		name, err := s.Service.Authorize(netip.Addr{}, c.role, c.names, c.secrets)
		Equal(t, what, name, c.signedIn)
		Equal(t, what, fault.KindOf(err), c.refusal)
	}
}
