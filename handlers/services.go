package handlers

import (
	"cmp"
	"context"
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fastjson"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/util/jsontext"
)

const maxWait = 60 * time.Second

func sendJSON[T any](c *fiber.Ctx, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return send(c, data)
}

func (s *server) feed(c *fiber.Ctx) error {
	text := c.Query("wait", "0")
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	wait, err := time.ParseDuration(text)
	if err != nil || wait < 0 {
		return fault.New(fault.BadRequest, "wait must be a number of seconds, or a duration such as 30s")
	}
	who := rules.Follower{Service: strings.TrimPrefix(actor(c), "service:"), Address: s.clientAddress(c)}
	page, err := s.service.Feed(s.stopping, who, ledger.Poll{
		Cursor: strings.Clone(c.Query("cursor")), Wait: min(wait, maxWait),
		Issuer: c.Query("issuer"), Audience: c.Query("audience"),
	})
	if err != nil {
		return err
	}
	return sendJSON(c, page)
}

// openBody returns the fields of a service's JSON body. It records the first problem in err.
func openBody(c *fiber.Ctx, parser *fastjson.Parser, err *error) fields {
	var root *fastjson.Value
	data, problem := body(c)
	if problem == nil {
		root, problem = parseJSON(parser, data)
	}
	*err = cmp.Or(*err, problem)
	return fields{err: err}.open("the body", root, "")
}

func pathUsername(c *fiber.Ctx) string { return strings.Clone(c.Params("username")) }

func (s *server) revokeUser(c *fiber.Ctx) error {
	if err := s.service.Users.Revoke(context.Background(), actor(c), pathUsername(c)); err != nil {
		return err
	}
	return sendResult(c, "revoked")
}

func (s *server) blockUser(c *fiber.Ctx) error {
	warning, err := s.service.Block(context.Background(), actor(c), pathUsername(c))
	switch {
	case err != nil:
		return err
	case warning != "":
		return send(c, jsontext.Object(nil, "username", c.Params("username"), "result", "blocked", "warning", warning))
	}
	return sendResult(c, "blocked")
}

func (s *server) unblockUser(c *fiber.Ctx) error {
	was, err := s.service.Users.Unblock(context.Background(), actor(c), pathUsername(c))
	switch {
	case err != nil:
		return err
	case was:
		return sendResult(c, "unblocked")
	}
	return sendResult(c, "unchanged")
}

func (s *server) eraseUser(c *fiber.Ctx) error {
	if _, err := s.service.Users.Erase(context.Background(), actor(c), pathUsername(c)); err != nil {
		return err
	}
	return sendResult(c, "erased")
}

func (s *server) putUser(c *fiber.Ctx) error {
	in, err := decodeUser(c)
	if err != nil {
		return err
	}
	tally, err := s.service.PutUser(context.Background(), actor(c), in)
	switch {
	case err != nil:
		return err
	case tally.Added > 0:
		return sendResult(c, "added")
	case tally.Changed > 0:
		return sendResult(c, "changed")
	}
	return sendResult(c, "unchanged")
}

func sendResult(c *fiber.Ctx, result string) error {
	return send(c, jsontext.Object(nil, "username", c.Params("username"), "result", result))
}

// decodeUser refuses unknown fields: a misspelt max_attitude would leave the user with write.
func decodeUser(c *fiber.Ctx) (in users.Input, err error) {
	f := openBody(c, new(fastjson.Parser), &err)
	f.only("username", "secret_key", "max_attitude", "ys7_account_id")
	optional := func(name string) *string {
		if !f.has(name) {
			return nil
		}
		return new(f.exact(name))
	}
	in = users.Input{
		Username: pathUsername(c), Secret: optional("secret_key"),
		MaxAttitude: optional("max_attitude"), YS7AccountID: optional("ys7_account_id"),
	}
	if f.has("username") && f.phone("username") != in.Username {
		f.fail("username", "differs from the one in the path")
	}
	return in, err
}
