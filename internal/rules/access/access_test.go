package access_test

import (
	"fmt"
	"io"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/node"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/rules/access"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

var (
	lock   = acl.Name{Owner: "13900000000", Resource: "lock"}
	guests = []string{"13900000001", "13900000002", "13900000003", "13900000004"}
)

// shareLock returns a service with no stored user, and a list of all the guests.
func shareLock(t *testing.T) (*rules.Service, acl.List) {
	core, err := node.OpenStoredData(t.Context(), &settings.Config{DataDir: t.TempDir()}, logging.New(io.Discard), time.Now, false)
	Must(t, err)
	t.Cleanup(func() { Must(t, core.Backend.Close()) })
	list := acl.List{Name: lock, OwnerMax: jwtutil.Write}
	for _, guest := range guests {
		list.Grants = append(list.Grants, acl.Grant{Username: guest, Attitude: jwtutil.Write})
	}
	_, err = core.Service.Lists.Set(t.Context(), "", list, acl.Conditions{Version: acl.AnyVersion})
	Must(t, err)
	list, err = core.Service.Lists.Get(t.Context(), lock)
	Must(t, err)
	return core.Service, list
}

func states(t *testing.T, desk access.Desk) string {
	shown, err := desk.Lists(t.Context(), access.Query{Owner: lock.Owner})
	Must(t, err)
	var all []access.State
	for _, g := range shown.Lists[0].Grants {
		all = append(all, g.State)
	}
	return fmt.Sprint(all)
}

func TestVoidGrantsAreShownAndNoRemovalRevivesThem(t *testing.T) {
	s, list := shareLock(t)
	Must(t, s.Revocations.Revoke(t.Context(), s.Ledger.Entry(revocation.Grant, list.Grants[0].ID, 0), s.Ledger.Erasure(guests[1], list.Version+1)))
	desk := access.Of(s, true)
	Equal(t, "with UMS", states(t, desk), "[void void active active]")
	Equal(t, "with stored users", states(t, access.Of(s, false)), "[void void owner_not_stored owner_not_stored]")
	_, err := desk.Remove(t.Context(), "operator", access.Removal{Name: lock, Guest: guests[2]})
	Must(t, err)
	Equal(t, "after a removal", states(t, desk), "[active]")
}

func TestClearingHoldsAgainstABackupThatIsNewerThanTheStore(t *testing.T) {
	s, saved := shareLock(t)
	saved.Version += 10
	saved.Grants[0].ID = "AAAAAAAAAAAAAAAAAAAAAA" // granted again, in a write that the store lost
	time.Sleep(time.Millisecond)
	_, err := access.Of(s, true).Remove(t.Context(), "operator", access.Removal{Name: lock, All: true})
	Must(t, err)
	_, err = s.Lists.Restore(t.Context(), saved, ledger.Span{})
	Must(t, err)
	_, err = s.Lists.Inspect(t.Context(), lock)
	Equal(t, "the list", err, acl.ErrNoList)
}
