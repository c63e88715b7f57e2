package handlers

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fastjson"

	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/rules/access"
	"github.com/wonlycloud/ams/internal/util/jsontext"
)

// These routes take the resource in the query. In the path, clients and proxies would rewrite names such
// as ".." and "a/b", and so send a DELETE somewhere else.

// allGuests must be given explicitly, so that a request which lacks its guest parameter does not clear the list.
const allGuests = "all"

func (s *server) desk() access.Desk { return access.Of(s.service, s.service.Policy().AsksUMS) }

func pathOwner(c *fiber.Ctx) string { return strings.Clone(c.Params("owner")) }

func (s *server) showUser(c *fiber.Ctx) error {
	user, err := s.desk().User(context.Background(), pathUsername(c))
	if err != nil {
		return err
	}
	return sendJSON(c, user)
}

func (s *server) showLists(c *fiber.Ctx) error {
	args, err := strictQuery(c, "resource")
	if err != nil {
		return err
	}
	q := access.Query{Owner: pathOwner(c)}
	if args.Has("resource") {
		q.Resource = new(args.Get("resource"))
	}
	lists, err := s.desk().Lists(context.Background(), q)
	if errors.Is(err, acl.ErrNoList) {
		answer := jsontext.Object(nil, "error", "not_found", "error_description", err.Error())
		return send(c.Status(fiber.StatusNotFound), answer)
	}
	if err != nil {
		return err
	}
	return sendJSON(c, lists)
}

func (s *server) putList(c *fiber.Ctx) error {
	args, err := strictQuery(c, "resource")
	f := openBody(c, new(fastjson.Parser), &err)
	f.only("acl", "version")
	grants, version := readList(f, true)
	if err != nil {
		return err
	}
	caller := rules.Caller{Service: actor(c), Address: s.clientAddress(c)}
	name := acl.Name{Owner: pathOwner(c), Resource: args.Get("resource")}
	if version, err = s.service.PutList(context.Background(), caller, name, grants, version); err != nil {
		return err
	}
	return send(c, jsontext.Object(nil, "version", strconv.FormatInt(version, 10)))
}

func (s *server) removeGrants(c *fiber.Ctx) error {
	args, err := strictQuery(c, "resource", "guest")
	if err != nil {
		return err
	}
	guest := args.Get("guest")
	if guest == "" {
		return fault.New(fault.BadRequest, "guest is missing: give a username, or %s to clear the list", allGuests)
	}
	removed, err := s.desk().Remove(context.Background(), actor(c), access.Removal{
		Name: acl.Name{Owner: pathOwner(c), Resource: args.Get("resource")}, Guest: guest, All: guest == allGuests,
	})
	if err != nil {
		return err
	}
	return sendJSON(c, removed)
}

// strictQuery refuses a parameter that is unknown, repeated or badly encoded. Each can mean that the
// client did not escape a resource's name, so that the request would act on another resource.
func strictQuery(c *fiber.Ctx, known ...string) (url.Values, error) {
	args, err := url.ParseQuery(string(c.Request().URI().QueryString()))
	valid := err == nil
	for name, values := range args {
		valid = valid && len(values) == 1 && slices.Contains(known, name)
	}
	if !valid {
		names := strings.Join(known, " and ")
		return nil, fault.New(fault.BadRequest, "the query takes only %s, percent-encoded and not repeated", names)
	}
	return args, nil
}
