package handlers_test

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// strangers returns a request with a wrong secret.
func strangers(message, fields string) string {
	return strings.Replace(request(message, fields), secret, "wrong", 1)
}

func TestAStrangersListIsNotRead(t *testing.T) {
	_, post := start(t)
	const fields = `"resource":"lock","acl":[{"username":"13900000002","attitude":"read","valid_until":"1"}]`
	Contains(t, string(post(strangers("ACL_SET", fields)).Body()), "RETRUN_NEED_LOGIN_STRING")
	Contains(t, string(post(request("ACL_SET", fields)).Body()), "RETURN_INVALID_BODY_STRING", "valid_until")
}

// BenchmarkStranger sends bodies of 60 KB. Each is set beside the same body with no known message type, which is only read.
func BenchmarkStranger(b *testing.B) {
	_, post := start(b)
	long := strings.Repeat("É1", 20_000)
	bodies := [][2]string{
		{"ACL_SET", `"resource":"lock","acl":[{` + strings.Repeat(`"someName":"x",`, 4000) + `"a":1}]`},
		{"ACL_SET", `"resource":"lock","acl":[` + strings.Repeat(`{},`, 20_000) + `{}]`},
		{"TOKEN_ADD", strings.Repeat(`"a":1,`, 10_000) + `"attitude":"read"`},
		{"TOKEN_ADD", `"attitude":"` + long + `"`},
		{"TOKEN_ADD", `"attitude":"read","owner":"13900000002","resource":"` + long + `"`},
		{"TOKEN_QUERY", `"token":"` + long + `"`},
		{"TOKEN_DEL", `"token":"` + long + `"`},
		{"TOKEN_GET_EX", `"vendor_name":"` + long + `"`},
		{"ACL_QUERY", `"cursor":"` + long + `"`},
	}
	for i, body := range bodies {
		for _, message := range []string{body[0], "read"} {
			text := strangers(message, body[1])
			b.Run(fmt.Sprint(i, "/", message), func(b *testing.B) {
				for b.Loop() {
					post(text)
				}
			})
		}
	}
}
