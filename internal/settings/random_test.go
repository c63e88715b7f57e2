package settings

import (
	"flag"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

var secretCount = flag.Int("secrets", 10_000, "how many random secrets to try")

func TestRandomSecretsPass(t *testing.T) {
	// Now and then a short secret is $ABCDEFG or "abcdef" by chance.
	byChance := *secretCount / 50_000
	for path, mostRefused := range map[string]int{"services[0].secret": byChance, "redis.password": 0} {
		var refused, warned []string
		for _, secret := range RandomSecrets(*secretCount) {
			r := newReader(&Config{fileOnly: true}, []leaf{{path: path, text: secret}})
			if r.secret(declared(path)) != secret {
				refused = append(refused, secret)
			} else if len(r.doubts) > 0 {
				warned = append(warned, secret)
			}
		}
		t.Logf("%s: of %d, %d are refused and %d draw a warning", path, *secretCount, len(refused), len(warned))
		if len(refused) > mostRefused || len(warned) > byChance {
			t.Errorf("%s: refused %q, warned of %q", path, refused[:min(len(refused), 5)], warned[:min(len(warned), 5)])
		}
	}
}
