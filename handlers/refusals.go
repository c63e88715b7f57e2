package handlers

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"log/slog"
	"strings"

	"github.com/gofiber/fiber/v2"

	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/protocol/bearer"
	"github.com/wonlycloud/ams/jwtutil"
)

const (
	authRefused     = "auth_refused"
	checkRefused    = "check_refused"
	exchangeRefused = "exchange_refused"
	maxDetail       = 200
)

// causeOf names the verdict on a token. Genuine says that its signature, issuer and audience were good.
func causeOf(err error) (cause string, genuine bool) {
	switch {
	case errors.Is(err, bearer.ErrMissing):
		return "no_token", false
	case errors.Is(err, jwtutil.ErrUnknownKey):
		return "unknown_key", false
	case errors.Is(err, jwtutil.ErrInvalid):
		return "invalid_token", false
	case errors.Is(err, jwtutil.ErrExpired):
		return "expired", true
	case errors.Is(err, jwtutil.ErrRevoked):
		return "revoked", true
	case errors.Is(err, jwtutil.ErrForbidden):
		return "not_allowed", true
	}
	return "unavailable", false
}

// holder is whom a token was issued to.
type holder struct {
	Username string `json:"username"`
	ID       string `json:"jti"`
	acl.Name
}

// holderOf reads a genuine token. The verifier hands out no claims of one that it refuses.
func holderOf(token string) (h holder) {
	_, rest, _ := strings.Cut(token, ".")
	encoded, _, _ := strings.Cut(rest, ".")
	if payload, err := base64.RawURLEncoding.DecodeString(encoded); err != nil || json.Unmarshal(payload, &h) != nil {
		return holder{}
	}
	return h
}

// judge verifies a token, and audits its refusal.
func (s *server) judge(c *fiber.Ctx, event, token string, need jwtutil.Need) (jwtutil.Claims, error) {
	claims, err := s.verify(token, need)
	if err != nil {
		s.auditVerdict(c, event, token, need, err)
	}
	return claims, err
}

// auditVerdict names nobody on the word of a token that may be forged.
func (s *server) auditVerdict(c *fiber.Ctx, event, token string, need jwtutil.Need, err error) {
	cause, genuine := causeOf(err)
	var h holder
	if genuine {
		h = holderOf(token)
	}
	address := s.clientAddress(c)
	s.log.Refused(logging.Refusal{Event: event, Cause: cause, Address: address, Subject: h.Username}, func() (attrs []slog.Attr) {
		if h.ID != "" {
			attrs = append(attrs, logging.User(h.Username), slog.String("jti", h.ID))
		}
		if owner := cmp.Or(need.Owner, h.Owner); owner != "" {
			attrs = append(attrs, logging.Owner(owner))
		}
		// What no list could name may be anything, of any length.
		if resource := cmp.Or(need.Resource, h.Resource); acl.ValidateResource(resource) == nil {
			attrs = append(attrs, slog.String("resource", resource))
		}
		if service := actor(c); service != "" {
			attrs = append(attrs, logging.By(service))
		}
		detail := err.Error()
		return append(attrs, slog.String("address", address.String()), slog.String("detail", detail[:min(len(detail), maxDetail)]))
	})
}

// auditBadRequest gives no detail, since the caller's message can quote what they sent.
func (s *server) auditBadRequest(c *fiber.Ctx, event string) {
	address := s.clientAddress(c)
	s.log.Refused(logging.Refusal{Event: event, Cause: "bad_request", Address: address}, func() []slog.Attr {
		return []slog.Attr{slog.String("address", address.String())}
	})
}
