package handlers_test

import (
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// withWrongSecret returns a request that fails to sign in.
func withWrongSecret(message, fields string) string {
	return strings.Replace(request(message, fields), secret, "wrong", 1)
}

func TestAStrangersListIsNotRead(t *testing.T) {
	_, post := start(t)
	const fields = `"resource":"lock","acl":[{"username":"13900000002","attitude":"read","valid_until":"1"}]`
	Contains(t, string(post(withWrongSecret("ACL_SET", fields)).Body()), "RETRUN_NEED_LOGIN_STRING")
	Contains(t, string(post(request("ACL_SET", fields)).Body()), "RETURN_INVALID_BODY_STRING", "valid_until")
}
