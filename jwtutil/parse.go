package jwtutil

import (
	"errors"
	"fmt"
	"slices"

	"github.com/golang-jwt/jwt/v5"
)

// signed is a token whose signature, issuer, audience and shape were good.
type signed struct {
	kid       string
	notBefore int64
	claims    Claims
}

type payload struct {
	jwt.RegisteredClaims
	Version  int      `json:"ver"`
	Username string   `json:"username"`
	Attitude Attitude `json:"attitude"`
	Epoch    int64    `json:"epoch"`
	Owner    string   `json:"owner"`
	Resource string   `json:"resource"`
	Grant    string   `json:"grant"`
}

// The parser leaves the claims alone: times are checked on every call, not once.
var parser = jwt.NewParser(jwt.WithStrictDecoding(), jwt.WithoutClaimsValidation())

func invalid(why string) error { return fmt.Errorf("%w: %s", ErrInvalid, why) }

func parse(token string, keys Ring, issuer, audience string) (*signed, error) {
	var (
		p      payload
		key    *Key
		keyErr error
	)
	_, err := parser.ParseWithClaims(token, &p, func(t *jwt.Token) (any, error) {
		if key, keyErr = keyFor(t, keys); keyErr != nil {
			return nil, keyErr
		}
		return key.public, nil
	})
	// The library's messages can quote parts of the token, so none is passed on.
	switch {
	case keyErr != nil:
		return nil, keyErr
	case errors.Is(err, jwt.ErrTokenSignatureInvalid):
		return nil, invalid("its signature is wrong")
	case errors.Is(err, jwt.ErrTokenUnverifiable):
		return nil, invalid("its algorithm (alg) is missing or unknown")
	case err != nil:
		return nil, invalid("it is malformed; a JWT is three base64url parts joined by dots")
	}
	if err := p.check(issuer, audience); err != nil {
		return nil, err
	}
	// What every later check reads is kept together, since each separate string is a cache miss.
	together := p.Username + p.ID + string(p.Attitude)
	username, id, attitude := together[:len(p.Username)], together[len(p.Username):][:len(p.ID)], together[len(p.Username)+len(p.ID):]
	return &signed{kid: key.ID(), notBefore: unix(p.NotBefore), claims: Claims{
		Issuer: issuer, Audience: audience, Username: username, Attitude: Attitude(attitude),
		IssuedAt: unix(p.IssuedAt), ExpiresAt: unix(p.ExpiresAt), ID: id, Epoch: p.Epoch,
		Owner: p.Owner, Resource: p.Resource, Grant: p.Grant,
	}}, nil
}

// keyFor follows RFC 8725: the token picks among our keys, and the key decides
// the algorithm.
func keyFor(t *jwt.Token, keys Ring) (*Key, error) {
	if t.Method == jwt.SigningMethodNone {
		return nil, invalid("it is not signed (alg none)")
	}
	for _, name := range [...]string{"jwk", "jku", "x5c", "x5u"} {
		if _, ok := t.Header[name]; ok {
			return nil, invalid("it names its own key (" + name + ")")
		}
	}
	if _, ok := t.Header["crit"]; ok {
		return nil, invalid("it demands an extension (crit)")
	}
	if typ, ok := t.Header["typ"]; ok && typ != "JWT" {
		return nil, invalid("its type (typ) is not JWT")
	}
	kid, _ := t.Header["kid"].(string)
	if kid == "" {
		return nil, invalid("it has no key id (kid)")
	}
	key := keys.find(kid)
	if key == nil {
		return nil, ErrUnknownKey
	}
	if t.Method.Alg() != key.Algorithm() {
		return nil, invalid("its algorithm is " + t.Method.Alg() + ", and its key's is " + key.Algorithm())
	}
	return key, nil
}

func (p *payload) check(issuer, audience string) error {
	shared := p.Owner != "" || p.Resource != "" || p.Grant != ""
	switch {
	case p.Version > claimsVersion:
		return invalid(fmt.Sprintf("its format (ver %d) is newer than this program; upgrade it", p.Version))
	case issuer == "" || p.Issuer != issuer:
		return invalid(fmt.Sprintf("its issuer (iss) is %.100q, not %q", p.Issuer, issuer))
	case audience == "" || !slices.Contains(p.Audience, audience):
		return invalid(fmt.Sprintf("its audience (aud) is not %q", audience))
	case p.ExpiresAt == nil:
		return invalid("it has no expiry (exp)")
	case p.ID == "":
		return invalid("it has no id (jti), so it could not be deleted")
	case p.Username == "" || p.Subject != p.Username:
		return invalid("its username is missing or differs from its subject (sub)")
	case !p.Attitude.Allows(Read):
		return invalid("its attitude is neither read nor write")
	case shared && (p.Owner == "" || p.Resource == "" || p.Grant == ""):
		return invalid("it has only some of owner, resource and grant")
	}
	return nil
}

func unix(date *jwt.NumericDate) int64 {
	if date == nil {
		return 0
	}
	return date.Unix()
}
