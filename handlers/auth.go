package handlers

import (
	"bytes"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fasthttp"

	"github.com/wonlycloud/ams/internal/protocol/bearer"
	"github.com/wonlycloud/ams/internal/protocol/fault"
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
		s.auditBadRequest(c, authRefused)
		return err
	}
	return s.admit(c, need, false)
}

// pathAuth is forward auth for gateways that add the client's own path or query to the request. The
// router matches the target as it was sent, so nothing after the attitude can change the demand.
func pathAuth(attitude jwtutil.Attitude) func(*server, *fiber.Ctx) error {
	return func(s *server, c *fiber.Ctx) error {
		if rest := c.Path()[len(authPath+attitude):]; rest != "" && rest[0] != '/' {
			return fiber.ErrNotFound
		}
		return s.admit(c, jwtutil.Need{Attitude: attitude}, true)
	}
}

const authPath = "/v1/auth/"

// withAnyMethod lets forward auth see the methods that Fiber does not know, such as WebDAV's.
func withAnyMethod(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	return func(c *fasthttp.RequestCtx) {
		if !c.IsGet() && !c.IsHead() && bytes.HasPrefix(c.URI().PathOriginal(), []byte(authPath[:len(authPath)-1])) {
			c.Request.Header.SetMethod(fiber.MethodGet)
		}
		next(c)
	}
}

// refuseStrayAuth keeps a gateway from taking the 200 of an open route, such as /healthz, as permission.
// Higress's mode "envoy" resolves ".." in the path that it requests, so its client can choose the route.
//
// Envoy marks the calls of its filters as internal, and they have none of the headers with which a
// client describes itself or its request. A probe or a service's call that Envoy only relays has one.
func (s *server) refuseStrayAuth(c *fiber.Ctx) error {
	has := func(name string) bool { return c.Get(name) != "" }
	describesClient := has(fiber.HeaderUserAgent) || has(fiber.HeaderAccept) || has(fiber.HeaderContentType)
	if !has("X-Envoy-Internal") || describesClient {
		return nil
	}
	s.auditBadRequest(c, authRefused)
	return fault.New(fault.Denied, "this looks like a gateway's forward auth, which must ask /v1/auth; "+
		"in Higress set endpoint_mode: forward_auth, and in any other call send a User-Agent")
}

// admit answers forward auth. With allHeaders it also sends the X-Ams headers that are empty, so that a
// gateway which copies them overwrites any that the client forged.
func (s *server) admit(c *fiber.Ctx, need jwtutil.Need, allHeaders bool) error {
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
	if claims.Resource != "" || allHeaders {
		c.Set("X-Ams-Owner", claims.Owner)
		c.Set("X-Ams-Resource", strings.ReplaceAll(url.QueryEscape(claims.Resource), "+", "%20"))
	}
	return nil
}

func (s *server) verifyRequest(c *fiber.Ctx, need jwtutil.Need) (jwtutil.Claims, error) {
	token, err := bearer.FromHeaders(c.Request().Header.PeekAll(fiber.HeaderAuthorization))
	if err != nil {
		s.auditVerdict(c, authRefused, holder{}, need, err)
		return jwtutil.Claims{}, err
	}
	return s.verifyAndAudit(c, authRefused, token, need)
}

// parseNeed refuses a parameter that is unknown, repeated or wrong: ignoring a misspelt demand would
// open a door. The refusal is a 403, which a gateway passes on to its client.
func parseNeed(c *fiber.Ctx) (need jwtutil.Need, err error) {
	args, known := c.Context().QueryArgs(), 0
	arg := func(name string) string {
		if args.Has(name) {
			known++
		}
		return string(args.Peek(name))
	}
	d := demand{
		attitude:   asWord(arg("attitude")),
		resource:   arg("resource"),
		owner:      arg("owner"),
		plain:      arg("plain"),
		namesOwner: args.Has("owner"),
	}
	if known != args.Len() {
		return need, fault.New(fault.Denied, "/v1/auth takes attitude, resource, owner and plain, each at most once")
	}
	if need, err = d.need(); err != nil {
		err = fault.New(fault.Denied, "in the query of /v1/auth, %v", err)
	}
	return need, err
}

// demand is a jwtutil.Need as a request gives it, before validation.
type demand struct {
	attitude, resource, owner, plain string
	namesOwner                       bool
}

func (d demand) need() (jwtutil.Need, error) {
	need := jwtutil.Need{
		Attitude: jwtutil.Attitude(d.attitude), Resource: d.resource, Owner: d.owner,
		AllowPlain: d.plain == "allow", PlainRead: d.plain == "read",
	}
	switch {
	case d.namesOwner && d.owner == "":
		return need, errors.New("owner is empty") // the service's look-up of the owner may have failed
	case need.Attitude != "" && !need.Attitude.Allows(jwtutil.Read):
		return need, errors.New("attitude must be read or write")
	case d.plain != "" && !need.AllowPlain && !need.PlainRead:
		return need, errors.New("plain must be allow or read")
	}
	return need, nil
}
