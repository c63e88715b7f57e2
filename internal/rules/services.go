package rules

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/settings"
	"github.com/wonlycloud/ams/jwtutil"
)

// Role is what a service may call. No role includes another.
type Role string

// The roles.
const (
	RoleVerify   Role = "verify"
	RoleAdmin    Role = "admin"
	RoleExchange Role = "exchange"
)

// Authorize looks up the first of the names that is a configured service, and returns that name. It fails with
// a NeedLogin fault unless one of the secrets is that service's, and with a Denied one unless it has the role.
func (s *Service) Authorize(address netip.Addr, role Role, names, secrets []string) (string, error) {
	accounts, i := s.Policy().Accounts, -1
	for _, name := range names {
		if i < 0 {
			i = slices.IndexFunc(accounts, func(a settings.Service) bool { return a.Name == name })
		}
	}
	account := settings.Service{Name: "unknown"} // a name that is not configured may be a misplaced secret
	if i >= 0 {
		account = accounts[i]
	}
	want := sha256.Sum256([]byte(account.Secret))
	right := slices.ContainsFunc(secrets, func(secret string) bool {
		got := sha256.Sum256([]byte(secret))
		return subtle.ConstantTimeCompare(got[:], want[:]) == 1
	})
	var err error
	cause := "wrong_service_secret"
	if i < 0 {
		cause = "unknown_service"
	}
	switch {
	case len(accounts) == 0:
		err = fault.New(fault.NeedLogin, "this route is closed: no services are configured")
	case i < 0 || !right:
		err = fault.New(fault.NeedLogin, "unknown service or wrong secret; sign in with HTTP Basic")
	case !slices.Contains(account.Roles, string(role)):
		cause, err = "missing_role", fault.New(fault.Denied, "the service %s lacks the role %s", account.Name, role)
	default:
		return account.Name, nil
	}
	refusal := logging.Refusal{Event: "sign_in_refused", Cause: cause, Address: address, Subject: account.Name}
	s.Log.Refused(refusal, func() []slog.Attr {
		return []slog.Attr{
			slog.String("service", account.Name),
			slog.String("address", address.String()),
			slog.String("reason", fault.KindOf(err).String()),
		}
	})
	return "", err
}

// VerifyToken verifies anyone's token. It fails as jwtutil.Checker.Check does, or with an
// Unavailable fault where the node may have missed a deletion.
func (s *Service) VerifyToken(token string) (jwtutil.Claims, error) {
	return s.verifyFresh(s.Policy(), token)
}

func (s *Service) verifyFresh(p *Policy, token string) (jwtutil.Claims, error) {
	if err := s.fresh(p); err != nil {
		return jwtutil.Claims{}, err
	}
	return s.verifyWith(p, token)
}

func (s *Service) verifyWith(p *Policy, token string) (jwtutil.Claims, error) {
	if s.keyJustRevoked(p, token) {
		return jwtutil.Claims{}, jwtutil.ErrUnknownKey
	}
	claims, err := p.Checker.Check(token, p.Keys, s.Now())
	if errors.Is(err, jwtutil.ErrRevoked) && claims.Store != "" && !s.Ledger.List.Scope().Includes(claims.Store, 0) {
		s.MetOtherStore.Store(true)
	}
	if err == nil && s.Ledger.BlockedAt(claims.Username) != 0 { // issued by an older node, which ignores blocks
		err = jwtutil.ErrRevoked
	}
	return claims, err
}

// Introspect is VerifyToken for a caller that may know nothing of sharing. Where shared tokens are kept
// separate, one passes only if the caller names its resource and no other.
func (s *Service) Introspect(token string, resources []string) (jwtutil.Claims, error) {
	claims, err := s.VerifyToken(token)
	p := s.Policy()
	separate := claims.Resource != "" && (p.SeparateShared || claims.Audience != p.Checker.Audience)
	if err == nil && separate && !slices.Equal(resources, []string{claims.Resource}) {
		err = jwtutil.ErrForbidden
	}
	return claims, err
}

// VerdictKind returns the outcome for an error of a check. One that is no verdict on the token is Unavailable.
func VerdictKind(err error) fault.Kind {
	switch {
	case errors.Is(err, jwtutil.ErrInvalid):
		return fault.InvalidToken
	case errors.Is(err, jwtutil.ErrExpired), errors.Is(err, jwtutil.ErrRevoked):
		return fault.TokenGone
	case errors.Is(err, jwtutil.ErrForbidden):
		return fault.Denied
	}
	return fault.Unavailable
}

// RevokeToken ends any token that one of the node's keys signed, also one that this node refuses
// already: a verifier may still have its issuer or audience. As RFC 7009 asks, one that was never
// valid is no error.
func (s *Service) RevokeToken(ctx context.Context, by, token string) error {
	p := s.Policy()
	claims, err := p.Keys.Identify(token)
	if err == nil {
		return s.Revoke(ctx, by, claims)
	}
	if s.lacksKey(p, token, err) {
		return errLacksKey
	}
	return nil
}

// PutUser stores a user, and says what that changed.
func (s *Service) PutUser(ctx context.Context, by string, in users.Input) (users.Tally, error) {
	if s.Policy().AsksUMS {
		const message = "ums.url is set, so a stored user would have no effect; revoke the user instead"
		return users.Tally{}, fault.New(fault.Conflict, message)
	}
	return s.Users.Put(ctx, by, []users.Input{in}, false)
}

// Block blocks a user, and returns a warning if not all nodes will refuse them.
func (s *Service) Block(ctx context.Context, by, username string) (warning string, err error) {
	if older := s.Ledger.OlderNodes.Load(); older > 0 {
		warning = fmt.Sprintf("running nodes of an earlier release: %d. They do not know blocks, and still give "+
			"this user tokens; upgrade them, and then block the user again", older)
	}
	return warning, s.Users.Block(ctx, by, username)
}
