package handlers

import (
	"strings"

	"github.com/gofiber/fiber/v2"

	"github.com/wonlycloud/ams/internal/fault"
	"github.com/wonlycloud/ams/internal/jsontext"
	"github.com/wonlycloud/ams/internal/listener"
	"github.com/wonlycloud/ams/internal/metrics"
	"github.com/wonlycloud/ams/internal/outbound"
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

// discovery lists all three algorithms, whichever are in use: a library reads it once, and
// would otherwise refuse the key of a later rotation.
func (s *server) discovery(c *fiber.Ctx) error {
	issuer := s.service.Policy().Checker.Issuer
	base := strings.TrimRight(issuer, "/")
	if outbound.CheckURL(issuer) == nil {
		c.Set(fiber.HeaderCacheControl, keysCacheControl)
	} else {
		// The issuer is only a name, so the keys are wherever the caller found this.
		base = listener.Scheme(c.Context().Conn()) + "://" + string(c.Request().Host())
		c.Set(fiber.HeaderCacheControl, "no-store")
	}
	return c.JSON(struct {
		Issuer     string   `json:"issuer"`
		JWKSURI    string   `json:"jwks_uri"`
		Algorithms []string `json:"id_token_signing_alg_values_supported"`
	}{issuer, base + "/.well-known/jwks.json", []string{"ES256", "EdDSA", "RS256"}})
}

func (s *server) healthz(c *fiber.Ctx) error { return send(c, jsontext.Object(nil, "status", "ok")) }

func (s *server) readyz(c *fiber.Ctx) error {
	if err := s.ready(); err != nil {
		return send(c.Status(fiber.StatusServiceUnavailable), jsontext.Object(nil, "status", "unavailable", "reason", fault.Of(err).Message))
	}
	return s.healthz(c)
}

func (s *server) showMetrics(c *fiber.Ctx) error {
	c.Set(fiber.HeaderContentType, metrics.ContentType)
	return s.metrics.Write(c)
}
