package handlers

import (
	"strings"

	"github.com/gofiber/fiber/v2"

	"github.com/wonlycloud/ams/internal/metrics"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/util/jsontext"
)

const keysCacheControl = "public, max-age=300"

func (s *server) jwks(c *fiber.Ctx) error {
	keys := s.service.Keys()
	etag := `"` + keys.Tag + `"`
	c.Set(fiber.HeaderETag, etag)
	c.Set(fiber.HeaderCacheControl, keysCacheControl)
	if strings.Contains(c.Get(fiber.HeaderIfNoneMatch), etag) {
		c.Status(fiber.StatusNotModified)
		return nil
	}
	return c.Type("json").Send(keys.JWKS)
}

func (s *server) healthz(c *fiber.Ctx) error { return send(c, jsontext.Object(nil, "status", "ok")) }

func (s *server) readyz(c *fiber.Ctx) error {
	if err := s.ready(); err != nil {
		answer := jsontext.Object(nil, "status", "unavailable", "reason", fault.Of(err).Message)
		return send(c.Status(fiber.StatusServiceUnavailable), answer)
	}
	return s.healthz(c)
}

// rootCheck answers HAProxy's default check on the listeners that take no app messages. It is routed for
// every method, so that an app which is pointed at the wrong listener gets a 404 and not a 405.
func (s *server) rootCheck(c *fiber.Ctx) error {
	if c.Method() != fiber.MethodOptions {
		return fiber.ErrNotFound
	}
	return s.readyz(c)
}

func (s *server) showMetrics(c *fiber.Ctx) error {
	c.Set(fiber.HeaderContentType, metrics.ContentType)
	return s.metrics.Write(c)
}
