package phone

import (
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestNumbersAsPeopleWriteThem(t *testing.T) {
	for _, text := range []string{
		"18812345678", " +86 188 1234 5678", "008618812345678", "8618812345678", "(+86)188-1234-5678",
		"+86-188–1234–5678",
		"１８８１２３４５６７８", "＋８６　188\u00a012345678", "\u202d188 1234 5678\u202c", "188\u200b12345678",
	} {
		username, _ := Parse(text)
		Equal(t, text, username, "18812345678")
	}
	for _, text := range []string{
		"", "+18812345678", "+1 881 234 5678", "1-881-234-5678", "0018812345678", "+852 18812345678",
		"1881234567", "188123456789",
		"188****5678", "18812345678/18812345679", "28812345678", "١٨٨١٢٣٤٥٦٧٨",
	} {
		_, ok := Parse(text)
		Equal(t, text, ok, false)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("(+86) 188-1234-５６７８")
	f.Fuzz(func(t *testing.T, text string) {
		username, ok := Parse(text)
		Equal(t, "valid", Valid(username), ok)
	})
}
