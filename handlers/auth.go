package handlers

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/gofiber/fiber/v2"

	"github.com/wonlycloud/ams/internal/bearer"
	"github.com/wonlycloud/ams/internal/fault"
	"github.com/wonlycloud/ams/jwtutil"
)

var refusalKinds = map[int]fault.Kind{
	http.StatusUnauthorized:       fault.InvalidToken,
	http.StatusForbidden:          fault.Denied,
	http.StatusServiceUnavailable: fault.Unavailable,
}

func (s *server) forwardAuth(c *fiber.Ctx) error {
	need, err := parseNeed(c)
	if err != nil {
		return err
	}
	claims, err := s.verifyRequest(c, need)
	if err != nil {
		status, challenge := bearer.Refusal(err)
		if challenge != "" {
			c.Set(fiber.HeaderWWWAuthenticate, challenge)
		}
		return fault.New(refusalKinds[status], "%v", err)
	}
	c.Set(fiber.HeaderCacheControl, "no-store")
	c.Set("X-Ams-Username", claims.Username)
	c.Set("X-Ams-Attitude", string(claims.Attitude))
	if claims.Resource != "" {
		c.Set("X-Ams-Owner", claims.Owner)
		c.Set("X-Ams-Resource", strings.ReplaceAll(url.QueryEscape(claims.Resource), "+", "%20"))
	}
	return nil
}

func (s *server) verifyRequest(c *fiber.Ctx, need jwtutil.Need) (jwtutil.Claims, error) {
	token, err := bearer.FromHeaders(c.Request().Header.PeekAll(fiber.HeaderAuthorization))
	if err != nil {
		return jwtutil.Claims{}, err
	}
	return s.verify(token, need)
}

// parseNeed refuses a parameter that is unknown, repeated or wrong, since a demand that a
// typing error had dropped would open a door. It is a 403, which a gateway passes on.
func parseNeed(c *fiber.Ctx) (need jwtutil.Need, err error) {
	args, known := c.Context().QueryArgs(), 0
	arg := func(name string) string {
		if args.Has(name) {
			known++
		}
		return string(args.Peek(name))
	}
	attitude, plain := arg("attitude"), arg("plain")
	if need.Resource, need.Owner = arg("resource"), arg("owner"); known != args.Len() {
		return need, fault.New(fault.Denied, "/v1/auth takes attitude, resource, owner and plain, each at most once")
	}
	if need.Owner == "" && args.Has("owner") {
		return need, fault.New(fault.Denied, "in the query of /v1/auth, owner is empty")
	}
	need.Attitude, need.AllowPlain = jwtutil.Attitude(strings.ToLower(strings.TrimSpace(attitude))), plain == "allow"
	if (need.Attitude != "" && !need.Attitude.Allows(jwtutil.Read)) || (plain != "" && !need.AllowPlain) {
		return need, fault.New(fault.Denied, "in the query of /v1/auth, attitude must be read or write, and plain must be allow")
	}
	return need, nil
}
