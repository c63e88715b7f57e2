package jwtutil

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestKeysAsOpenSSLWritesThem(t *testing.T) {
	openssl := Program(t, "openssl")
	for pipeline, want := range map[string]struct {
		algorithm string
		canSign   bool
		refusal   string
	}{
		"ecparam -name prime256v1 -genkey":                       {algorithm: "ES256", canSign: true},
		"ecparam -name prime256v1 -genkey -noout":                {algorithm: "ES256", canSign: true},
		"genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256": {algorithm: "ES256", canSign: true},
		"ecparam -name prime256v1 -genkey | pkey -pubout":        {algorithm: "ES256"},
		"genpkey -algorithm ed25519":                             {algorithm: "EdDSA", canSign: true},
		"genrsa 2048":                                            {algorithm: "RS256", canSign: true},
		"genrsa -traditional 2048":                               {algorithm: "RS256", canSign: true},
		"genrsa 2048 | rsa -RSAPublicKey_out":                    {algorithm: "RS256"},
		"genrsa 1024":                                            {refusal: "weak RSA key of 1024 bits"},
		"ecparam -name secp384r1 -genkey":                        {refusal: "unsupported curve P-384"},
		"ecparam -name secp256k1 -genkey":                        {refusal: "unsupported"},
		"genpkey -algorithm x25519":                              {refusal: "unsupported type"},
		"genpkey -algorithm ed25519 -aes256 -pass pass:abcd":     {refusal: "encrypted"},
		"genrsa -traditional -aes256 -passout pass:abcd 2048":    {refusal: "encrypted"},
		"genpkey -algorithm ed25519 -outform DER":                {refusal: "no PEM key"},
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
		if want.refusal != "" {
			Fails(t, err, want.refusal)
			continue
		}
		Equal(t, pipeline+": error", err, nil)
		Equal(t, pipeline+": algorithm", keys[0].Algorithm(), want.algorithm)
		Equal(t, pipeline+": can sign", keys[0].CanSign(), want.canSign)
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
