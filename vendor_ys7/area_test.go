package vendor_ys7_test

import (
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestUnlistedAreaIsSentNothing(t *testing.T) {
	r := newRig(t)
	area := r.ys7.StartArea(t)
	Equal(t, "calls to base_url", crowd(area.URL, r), 1)
	r.want("a", false, "ys7.area_domains", 1)
	r.want("", false, "at.1", 1)
	Equal(t, "calls to the area", area.Calls.Load(), 0)
	Contains(t, r.log.String(), area.URL, "ys7.area_domains")
	Equal(t, "lines in the log", strings.Count(r.log.String(), "\n"), 1)
}

func TestListingAnAreaTakesEffectAtOnce(t *testing.T) {
	r := newRig(t)
	area := r.ys7.StartArea(t)
	r.want("a", false, "ys7.area_domains", 1)
	r.SetAreaDomains([]string{"no URL", area.URL + "/"})
	r.want("a", false, "ra.a.2", 1)
	r.ys7.ChangePassword()
	r.want("b", false, "ra.b.4", 2) // the renewal goes to the base URL
	Equal(t, "calls to the area", area.Calls.Load(), 3)

	r.SetAreaDomains(nil)
	r.want("c", false, "ys7.area_domains", 2)
	r.want("b", false, "ra.b.4", 2)
	Equal(t, "calls to the area", area.Calls.Load(), 3)
}

func TestBaseURLIsItsOwnArea(t *testing.T) {
	r := newRig(t)
	r.ys7.NameArea(r.ys7.URL + "/")
	r.want("a", false, "ra.a.2", 2)
}

func TestEachNodeJudgesASharedArea(t *testing.T) {
	r, shared := newRig(t), &memory{}
	area, strict, lenient := r.ys7.StartArea(t), r.node(shared), r.node(shared)
	lenient.SetAreaDomains([]string{area.URL})
	strict.want("a", false, "ys7.area_domains", 1)
	lenient.want("a", false, "ra.a.2", 1)
	Equal(t, "calls to the area", area.Calls.Load(), 1)
}
