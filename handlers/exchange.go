package handlers

import (
	"context"
	"errors"
	"strings"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fastjson"

	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/jwtutil"
)

// exchange answers as check does, and adds the shared token.
func (s *server) exchange(c *fiber.Ctx) error {
	claims, shared, err := s.exchangeBody(c)
	return s.sendVerdict(c, s.exchanges, claims, shared, err)
}

func (s *server) exchangeBody(c *fiber.Ctx) (claims jwtutil.Claims, shared string, err error) {
	f := openDemand(c, new(fastjson.Parser), &err)
	f.only("token", "owner", "resource", "attitude")
	token, attitude, share := strings.TrimSpace(f.exact("token")), jwtutil.Attitude(f.word("attitude")), listName(f)
	if err != nil {
		return claims, "", err
	}
	caller := rules.Caller{Service: actor(c), Address: s.clientAddress(c)}
	claims, shared, err = s.service.Exchange(context.Background(), caller, token, attitude, share)
	if _, isFault := errors.AsType[*fault.Error](err); err != nil && !isFault {
		need := jwtutil.Need{Owner: share.Owner, Resource: share.Resource}
		s.auditVerdict(c, exchangeRefused, holderOf(token, claims, err), need, err)
		err = fault.New(rules.VerdictKind(err), "%v", err)
	}
	return claims, shared, err
}
