package pseudonym

import (
	"reflect"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

func TestStoredKeyKeepsItsPseudonyms(t *testing.T) {
	// printf '13900000005\0\0\0\0\0' | openssl enc -aes-256-ecb -nopad -K 00…00 | basenc --base64url
	ring := Keys{{Secret: make([]byte, secretBytes)}}.Ring()
	Equal(t, "pseudonym", string(ring.Append([]byte("x"), "13900000005")), "xBwjK5zYY6SKvCHvoybp7pg")
}

func TestMergedKeysReadBothAndUseTheOlder(t *testing.T) {
	const number = "13900000005"
	older, newer := NewKeys(1), NewKeys(2)
	merged := newer.Merge(older).Merge(newer)
	Equal(t, "any order", reflect.DeepEqual(merged, older.Merge(newer)), true)
	Equal(t, "in use", string(merged.Ring().Append(nil, number)), string(older.Ring().Append(nil, number)))
	got, _ := merged.Ring().Number(newer.Ring().Append(nil, number))
	Equal(t, "number", got, number)
	for _, unknown := range [][]byte{newer.Ring().Append(nil, number), nil, []byte("AAAA"), []byte("not base64!")} {
		_, known := older.Ring().Number(unknown)
		Equal(t, "knows "+string(unknown), known, false)
	}
	Fails(t, Keys{{Secret: []byte("short")}}.Validate(), "incomplete")
}

func BenchmarkAppend(b *testing.B) {
	ring, line := NewKeys(1).Ring(), make([]byte, 0, 64)
	for b.Loop() {
		ring.Append(line, "13900000005")
	}
}
