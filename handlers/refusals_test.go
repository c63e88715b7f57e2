package handlers

import (
	"encoding/base64"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/jwtutil"
)

func TestAuditNamesTheHolderOfAGenuineTokenOnly(t *testing.T) {
	const payload = `{"username":"18800000001","jti":"id","owner":"13900000002","resource":"lock"}`
	token := "header." + base64.RawURLEncoding.EncodeToString([]byte(payload)) + ".signature"
	claims := jwtutil.Claims{Username: "18800000001", ID: "id", Owner: "13900000002", Resource: "lock"}
	want := holder{"18800000001", "id", acl.Name{Owner: "13900000002", Resource: "lock"}}

	Equal(t, "refused with claims", holderOf("not decoded", claims, jwtutil.ErrExpired), want)
	Equal(t, "refused without claims", holderOf(token, jwtutil.Claims{}, jwtutil.ErrRevoked), want)
	Equal(t, "invalid, with claims", holderOf(token, claims, jwtutil.ErrInvalid), holder{})
	Equal(t, "of an unknown key", holderOf(token, jwtutil.Claims{}, jwtutil.ErrUnknownKey), holder{})
}
