package handlers

import (
	"bytes"
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/gofiber/fiber/v2"

	"github.com/wonlycloud/ams/internal/listener"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/util/outbound"
	"github.com/wonlycloud/ams/jwtutil"
)

// maxFormFields limits the work that an unauthenticated caller can cause. A form may hold a service's
// secret, so it is parsed before the sign-in.
const maxFormFields = 100

type actorKey struct{}

// signIn authenticates a service by HTTP Basic, either plain or form-encoded as OAuth libraries send
// it, or else by a form's client_id and client_secret (RFC 6749, 2.3.1).
func (s *server) signIn(c *fiber.Ctx, role rules.Role) error {
	r := http.Request{Header: http.Header{fiber.HeaderAuthorization: {c.Get(fiber.HeaderAuthorization)}}}
	name, secret, basic := r.BasicAuth() // decoding makes copies
	decodedName, _ := url.QueryUnescape(name)
	decodedSecret, _ := url.QueryUnescape(secret)
	names, secrets := []string{name, decodedName}, []string{secret, decodedSecret}
	if !basic && c.Method() == fiber.MethodPost {
		form, _ := readForm(c)
		names, secrets = []string{form.Get("client_id")}, []string{form.Get("client_secret")}
	}
	name, err := s.service.Authorize(s.clientAddress(c), role, names, secrets)
	c.Locals(actorKey{}, "service:"+name)
	return err
}

// actor names the service that signed in, for the audit.
func actor(c *fiber.Ctx) string {
	name, _ := c.Locals(actorKey{}).(string)
	return name
}

func readForm(c *fiber.Ctx) (url.Values, error) {
	data, err := body(c)
	if err != nil {
		return nil, err
	}
	if bytes.Count(data, []byte("&")) >= maxFormFields {
		return nil, fault.New(fault.BadRequest, "the form has more than %d fields", maxFormFields)
	}
	form, err := url.ParseQuery(string(data))
	if tokens := form["token"]; err != nil || len(tokens) != 1 || tokens[0] == "" {
		return form, fault.New(fault.BadRequest, "the body must be a form with one token: token=TOKEN")
	}
	form.Set("token", strings.TrimSpace(form.Get("token")))
	return form, nil
}

func (s *server) introspect(c *fiber.Ctx) error {
	form, err := readForm(c)
	if err != nil {
		return err
	}
	c.Set(fiber.HeaderCacheControl, "no-store")
	claims, err := s.service.Introspect(form.Get("token"), form["resource"])
	if err != nil && fault.KindOf(err) != fault.Unavailable {
		return send(c, []byte(`{"active":false}`))
	}
	if err != nil {
		return err
	}
	return sendJSON(c, struct {
		Active    bool   `json:"active"`
		TokenType string `json:"token_type"`
		Scope     string `json:"scope"`
		Subject   string `json:"sub"`
		jwtutil.Claims
	}{true, "Bearer", claims.Attitude.Scope(), claims.Username, claims})
}

func (s *server) revoke(c *fiber.Ctx) error {
	form, err := readForm(c)
	if err != nil {
		return err
	}
	return s.service.RevokeToken(context.Background(), actor(c), form.Get("token"))
}

// metadata is what OpenID's discovery and RFC 8414 have in common.
type metadata struct {
	Issuer  string `json:"issuer"`
	JWKSURI string `json:"jwks_uri"`

	Introspection     string   `json:"introspection_endpoint,omitempty"`
	IntrospectionAuth []string `json:"introspection_endpoint_auth_methods_supported,omitempty"`
	Revocation        string   `json:"revocation_endpoint,omitempty"`
	RevocationAuth    []string `json:"revocation_endpoint_auth_methods_supported,omitempty"`
}

func (s *server) metadata(c *fiber.Ctx) metadata {
	p := s.service.Policy()
	base := strings.TrimRight(p.Checker.Issuer, "/")
	if outbound.ValidateURL(base) == nil {
		c.Set(fiber.HeaderCacheControl, keysCacheControl)
	} else {
		// The issuer is not a URL, so point to the host that the caller reached.
		base = listener.Scheme(c.Context().Conn()) + "://" + string(c.Request().Host())
		c.Set(fiber.HeaderCacheControl, "no-store")
	}
	m := metadata{Issuer: p.Checker.Issuer, JWKSURI: base + "/.well-known/jwks.json"}
	if p.InternalURL != "" {
		methods := []string{"client_secret_basic", "client_secret_post"}
		m.Introspection, m.IntrospectionAuth = p.InternalURL+"/v1/introspect", methods
		m.Revocation, m.RevocationAuth = p.InternalURL+"/v1/revoke", methods
	}
	return m
}

// discovery lists all three algorithms, whichever are in use: a library reads it once, and
// would otherwise refuse the key of a later rotation.
func (s *server) discovery(c *fiber.Ctx) error {
	return c.JSON(struct {
		metadata
		Algorithms []string `json:"id_token_signing_alg_values_supported"`
	}{s.metadata(c), []string{"ES256", "EdDSA", "RS256"}})
}

// appGrant names the app protocol as an extension grant (RFC 6749, 4.5).
const appGrant = "urn:wonlycloud:ams:grant-type:app-protocol"

// serverMetadata is RFC 8414's document, whose address ends with the issuer's path.
//
// AMS has no OAuth flow, and the RFC forbids an empty list. Neither list of flows can be left out: the
// response types are required, and absent grant types mean authorization_code and implicit. So they
// hold "none", the response type that issues nothing, and the app protocol.
func (s *server) serverMetadata(c *fiber.Ctx) error {
	if rest := strings.Trim(c.Params("*"), "/"); rest != "" {
		issuer, err := url.Parse(s.service.Policy().Checker.Issuer)
		if err != nil || rest != strings.Trim(issuer.EscapedPath(), "/") {
			return fiber.ErrNotFound
		}
	}
	return c.JSON(struct {
		metadata
		ResponseTypes []string `json:"response_types_supported"`
		GrantTypes    []string `json:"grant_types_supported"`
		Scopes        []string `json:"scopes_supported"`
	}{s.metadata(c), []string{"none"}, []string{appGrant}, []string{"read", "write"}})
}
