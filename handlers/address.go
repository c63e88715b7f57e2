package handlers

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/gofiber/fiber/v2"

	"github.com/wonlycloud/ams/internal/listener"
)

// clientAddress reads X-Forwarded-For from its end, for as long as each entry was written by a trusted
// proxy. The client could have forged any earlier entry. On a connection with a PROXY header it could
// have forged them all, so X-Forwarded-For is ignored there.
func (s *server) clientAddress(c *fiber.Ctx) netip.Addr {
	address, _ := netip.AddrFromSlice(c.Context().RemoteIP())
	address = address.Unmap()
	if s.service == nil { // an agent trusts no proxy
		return address
	}
	proxies := s.service.Policy().TrustedProxies
	trusted := func() bool {
		return slices.ContainsFunc(proxies, func(p netip.Prefix) bool { return p.Contains(address) })
	}
	if !trusted() || listener.Relayed(c.Context().Conn()) {
		return address
	}
	var hops []string
	for _, line := range c.Request().Header.PeekAll(fiber.HeaderXForwardedFor) {
		hops = append(hops, strings.Split(string(line), ",")...)
	}
	for _, hop := range slices.Backward(hops) {
		hop = strings.TrimSpace(hop)
		next, err := netip.ParseAddr(hop)
		if err != nil {
			withPort, err := netip.ParseAddrPort(hop)
			if err != nil {
				break
			}
			next = withPort.Addr()
		}
		if address = next.Unmap().WithZone(""); !trusted() {
			break
		}
	}
	return address
}
