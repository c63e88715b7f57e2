package store

import (
	"encoding/json"
	"reflect"
	"testing"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/people/users"
)

func encodedRecord(t testing.TB, account string, epoch int64) []byte {
	salt := []byte("sixteen bytes\xff\xfe\xfd")
	hash := users.Digest(salt, "secret")
	data, err := json.Marshal(users.Record{
		Username: "18800000001", Salt: salt, Hash: hash[:], Version: 1893456000000000, Epoch: epoch,
		Profile: users.Profile{MaxAttitude: "read", YS7AccountID: account},
	})
	Must(t, err)
	return data
}

func TestStoredUsersTakeTheShortCutUnlessTextIsEscaped(t *testing.T) {
	for account, short := range map[string]bool{"": true, "b3ad7ba9": true, `<门"锁>`: false} {
		data := encodedRecord(t, account, int64(len(account)))
		Equal(t, "the short cut for "+account, usualRecord(data) != nil, short)
		records, err := decode([][]byte{append([]byte("1 "), data...)}, usualRecord)
		Must(t, err)
		Equal(t, "the account", records[0].YS7AccountID, account)
		_, err = decode([][]byte{append([]byte("1 "), data[:len(data)-1]...)}, usualRecord)
		Fails(t, err, "damaged")
	}
}

func FuzzUsualRecord(f *testing.F) {
	f.Add(encodedRecord(f, "", 0))
	f.Add(encodedRecord(f, "b3ad7ba9", 7))
	f.Fuzz(func(t *testing.T, data []byte) {
		if got := usualRecord(data); got != nil {
			var want users.Record
			if err := json.Unmarshal(data, &want); err != nil || !reflect.DeepEqual(*got, want) {
				t.Fatalf("read %+v, and encoding/json %+v with error %v", *got, want, err)
			}
		}
	})
}
