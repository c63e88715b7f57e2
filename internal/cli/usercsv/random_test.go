package usercsv

import (
	"encoding/csv"
	"flag"
	"fmt"
	"strings"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

var secretCount = flag.Int("secrets", 10_000, "how many random secrets to try")

// fileOf returns a table with a user for each secret, in the order of their usernames.
func fileOf(t *testing.T, secrets []string) string {
	rows := [][]string{{"username", "secret_key"}}
	for i, secret := range secrets {
		rows = append(rows, []string{fmt.Sprintf("188%08d", i), secret})
	}
	var text strings.Builder
	Must(t, csv.NewWriter(&text).WriteAll(rows))
	return text.String()
}

func TestRandomSecretsPass(t *testing.T) {
	refused := 0
	_, err := parse(fileOf(t, RandomSecrets(*secretCount)))
	if err != nil {
		_, scanErr := fmt.Sscanf(err.Error(), "bad rows: %d", &refused)
		Must(t, scanErr)
	}
	t.Logf("of %d, %d are refused", *secretCount, refused)
	// Now and then a short one is ab***cde or "abcdef" by chance.
	if refused > *secretCount/50_000 {
		t.Fatalf("%.600v", err)
	}
}

func TestLiteralTakesEverySecretExactly(t *testing.T) {
	secrets := append(RandomSecrets(*secretCount), "NULL", "ab****cd", "1E+17", `="abc"`, "'0123", " a ", "a\u200b", "123456789012345000")
	table, err := Parse(strings.NewReader(fileOf(t, secrets)+"'18900000000, 'bare \n"), true)
	Must(t, err)
	secrets = append(secrets, " 'bare ")
	Equal(t, "users", table.Len(), len(secrets))
	for i, in := range table.Inputs(0, table.Len()) {
		Equal(t, "the secret of "+in.Username, *in.Secret, secrets[i])
	}
	_, err = Parse(strings.NewReader(fileOf(t, []string{" "})), true)
	Fails(t, err, "secret_key is empty")
}
