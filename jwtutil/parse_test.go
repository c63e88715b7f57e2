package jwtutil

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func sharedClaims(resource string) Claims {
	c := plainClaims()
	c.Owner, c.Resource, c.Grant, c.ListsEpoch, c.Store = "18800000002", resource, "grant", 7, "store"
	return c
}

func TestOwnTokensTakeTheShortCutUnlessTextIsEscaped(t *testing.T) {
	ring := Ring{generate(t, "EdDSA")}
	for claims, short := range map[Claims]bool{plainClaims(): true, sharedClaims("lock <1>"): true, sharedClaims(`a","b`): false, sharedClaims("门锁"): false} {
		_, ok := ownPayload(string(claims.appendJSON(nil)))
		Equal(t, "the short cut for "+claims.Resource, ok, short)
		got, err := newChecker().Check(sign(t, ring, claims), ring, now)
		Must(t, err)
		Equal(t, "claims", got, claims)
	}
}

func FuzzOwnPayload(f *testing.F) {
	for _, c := range []Claims{plainClaims(), sharedClaims("lock")} {
		own := string(c.appendJSON(nil))
		f.Add(own)
		for _, edit := range [][2]string{
			{`"ver":1`, `"ver":2`}, {`"ver":1`, `"ver":1,"nbf":9999999999`}, {`"ver":1`, `"ver":1,"exp":1`}, {`}`, `}{}`}, {`"aud":"aud",`, ``},
			{`"epoch":5`, `"epoch":05`}, {`"epoch":5`, `"epoch":-5`}, {`"epoch":5`, `"epoch":5e1`}, {`"epoch":5`, `"epoch":9223372036854775808`},
			{`"jti":"id"`, `"jti":"\u0069d"`}, {`"jti":"id"`, "\"jti\":\"\xff\""}, {`"jti":"id"`, `"jti":null`}, {`"iss":"iss"`, ``},
		} {
			f.Add(strings.Replace(own, edit[0], edit[1], 1))
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got, ok := ownPayload(text); ok {
			var want payload
			if err := json.Unmarshal([]byte(text), &want); err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("read %+v, and encoding/json %+v with error %v", got, want, err)
			}
		}
	})
}
