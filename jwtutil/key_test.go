package jwtutil

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestKeysAsOpenSSLWritesThem(t *testing.T) {
	openssl := Program(t, "openssl")
	for pipeline, want := range map[string]string{
		"ecparam -name prime256v1 -genkey":                       "ES256 true",
		"ecparam -name prime256v1 -genkey -noout":                "ES256 true",
		"genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256": "ES256 true",
		"ecparam -name prime256v1 -genkey | pkey -pubout":        "ES256 false",
		"genpkey -algorithm ed25519":                             "EdDSA true",
		"genrsa 2048":                                            "RS256 true",
		"genrsa -traditional 2048":                               "RS256 true",
		"genrsa 2048 | rsa -RSAPublicKey_out":                    "RS256 false",
		"genrsa 1024":                                            "weak RSA key of 1024 bits",
		"ecparam -name secp384r1 -genkey":                        "unsupported curve P-384",
		"ecparam -name secp256k1 -genkey":                        "unsupported",
		"genpkey -algorithm x25519":                              "unsupported type",
		"genpkey -algorithm ed25519 -aes256 -pass pass:abcd":     "encrypted",
		"genrsa -traditional -aes256 -passout pass:abcd 2048":    "encrypted",
		"genpkey -algorithm ed25519 -outform DER":                "no PEM key",
	} {
		var data []byte
		for step := range strings.SplitSeq(pipeline, " | ") {
			cmd := exec.Command(openssl, strings.Fields(step)...)
			cmd.Stdin = bytes.NewReader(data)
			var err error
			data, err = cmd.Output()
			Must(t, err)
		}
		keys, err := ParseKeys(data)
		if err != nil {
			Fails(t, err, want)
			continue
		}
		Equal(t, pipeline, fmt.Sprint(keys[0].Algorithm(), " ", keys[0].CanSign()), want)
		_, err = ParseKeys(data[:len(data)-40])
		Fails(t, err, "cut off")
	}
}

// The key and its thumbprint are the example of RFC 8037, appendix A.
func TestKidIsTheThumbprint(t *testing.T) {
	const key = `"kty":"OKP","crv":"Ed25519","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"`
	keys, err := ParseJWKS([]byte(`{"keys":[{` + key + `}]}`))
	Must(t, err)
	Equal(t, "kid", keys[0].ID(), "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k")
	_, err = ParseJWKS([]byte(`{"keys":[{` + key + `,"kid":"other"}]}`))
	Fails(t, err, "thumbprint")
}

func TestSchedule(t *testing.T) {
	first, second, public := generate(t, "ES256"), generate(t, "EdDSA"), generate(t, "ES256")
	first.RetireAt, second.SignFrom, second.RetireAt = now.Add(2*time.Hour), now.Add(time.Hour), now.Add(3*time.Hour)
	public.private, public.SignFrom = nil, now
	ring := Ring{second, first, public}
	for hours, want := range []struct {
		signer    string
		published int
	}{{first.ID(), 3}, {second.ID(), 3}, {second.ID(), 2}, {"", 1}} {
		at := now.Add(time.Duration(hours) * time.Hour)
		signer, _ := ring.Signer(at)
		Equal(t, "signer", signer.ID(), want.signer)
		Equal(t, "published", bytes.Count(ring.JWKS(at), []byte(`"kid"`)), want.published)
	}
}
