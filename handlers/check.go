package handlers

import (
	"strconv"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fastjson"

	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/util/jsontext"
	"github.com/wonlycloud/ams/jwtutil"
)

var parsers fastjson.ParserPool

// check answers as the app protocol does, with HTTP 200, so that a service can pass the outcome on.
func (s *server) check(c *fiber.Ctx) error {
	claims, err := s.checkBody(c)
	kind := fault.KindOf(err)
	if kind == fault.BadRequest {
		s.auditBadRequest(c, checkRefused)
	}
	answer := jsontext.Strings([]byte{'{'}, "http_code", strconv.Itoa(outcomes[kind].code), "return_string", outcomes[kind].returnString)
	if err != nil {
		answer = jsontext.Strings(answer, "return_message", s.explain(err).Message)
	} else {
		answer = jsontext.Strings(answer, "username", claims.Username, "attitude", string(claims.Attitude), "expire_time", strconv.FormatInt(claims.ExpiresAt*1000, 10))
		if claims.Resource != "" {
			answer = jsontext.Strings(answer, "owner", claims.Owner, "resource", claims.Resource)
		}
	}
	s.checks.Observe(kind, time.Since(c.Context().Time()))
	return send(c, append(answer, '}'))
}

// checkBody refuses an unknown field, since a demand that a typing error had dropped would open a door.
func (s *server) checkBody(c *fiber.Ctx) (claims jwtutil.Claims, err error) {
	data, err := body(c)
	if err != nil {
		return claims, err
	}
	parser := parsers.Get()
	defer parsers.Put(parser)
	root, err := parseJSON(parser, data)
	if err != nil {
		return claims, err
	}
	f := fields{err: &err}.open("the body", root, "")
	f.only("token", "attitude", "resource", "owner", "plain")
	token := strings.TrimSpace(f.exact("token"))
	d := demand{attitude: f.exact("attitude"), resource: f.exact("resource"), owner: f.phone("owner"), plain: f.word("plain"), namesOwner: f.object.Get("owner") != nil}
	if !f.has("token") {
		f.fail("token", "is missing")
	}
	if err != nil {
		return claims, err
	}
	need, err := d.need()
	if err != nil {
		return claims, fault.New(fault.BadRequest, "%v", err)
	}
	if claims, err = s.judge(c, checkRefused, token, need); err != nil {
		err = fault.New(rules.VerdictKind(err), "%v", err)
	}
	return claims, err
}
