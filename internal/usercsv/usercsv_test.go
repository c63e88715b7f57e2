package usercsv

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"

	. "github.com/wonlycloud/ams/internal/testkit"
)

const clean = "username,secret_key,max_attitude\n18800000002,1e10,\n18800000001,0123456789,read\n"

func TestFilesAsSpreadsheetsSaveThem(t *testing.T) {
	chinese := "用户表\r\n\r\n用户名,用户密钥,备注,max_attitude\r\n18800000001,0123456789,张三,read\r\n18800000002,1e10,,\r\n"
	gbk, err := simplifiedchinese.GBK.NewEncoder().String(chinese)
	Must(t, err)
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(chinese, ",", "\t"))
	Must(t, err)
	for _, text := range []string{
		clean, "\ufeff" + clean, chinese, gbk, utf16, strings.ReplaceAll(clean, "\n", "\r"),
		"sep=;\n" + strings.ReplaceAll(clean, ",", ";"),
		"Users, \"2026\n,,\n Max Attitude , SECRET_KEY ,UserName,\n,,\nread , 0123456789 ,\u00a018800000001 ,\n\n, \"1e10\",18800000002\n  \n",
		clean + "'18800000001,0123456789,read\n18800000002.0,1e10",
	} {
		table, err := Parse([]byte(text))
		Must(t, err)
		var got []string
		for _, in := range table.Inputs(0, table.Len()) {
			got = append(got, fmt.Sprint(in.Username, " ", *in.Secret, " ", *in.MaxAttitude, " ", in.YS7AccountID == nil))
		}
		Equal(t, text, strings.Join(got, "|"), "18800000001 0123456789 read true|18800000002 1e10  true")
	}
}

func TestBadRowsAreListedWithoutSecrets(t *testing.T) {
	_, err := Parse([]byte("title\n" + clean + "1.88889E+10,hunter2\n\nhunter2,18800000003\n18800000004,\n18800000005,hunter2,admin\n" +
		"18800000006,hunter2,read,x\n18800000001,hunter2\n18800000007,1.23457E+11\n18800000008,hun\"ter2\n"))
	Fails(t, err, "bad rows: 8", "row 5: username 1.88889E+10 was turned into scientific notation", "row 7: username must be",
		"row 8: secret_key is empty", "row 9: max_attitude", "row 10: it has 4 cells", "row 11: duplicate username, with other values than in row 4",
		"row 12: secret_key was turned", "row 13: a quote")
	Equal(t, "a secret shows", strings.Contains(err.Error(), "hunter2"), false)
	for text, want := range map[string]string{
		"18800000001,secret\n":              "no header row",
		"username,secret_key,max_atitude\n": "did you mean max_attitude?",
		"username,secret_key,用户名\n":         "there twice",
		"PK\x03\x04":                        "spreadsheet's own file",
		"username,secret_key\n1,\xff\xff":   "save it as UTF-8",
	} {
		_, err := Parse([]byte(text))
		Fails(t, err, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(clean))
	f.Add([]byte("t\n用户名;用户密钥;ys7_account_id\n18800000001;\"a\"\"b\";c\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		table, err := Parse(data)
		if err != nil {
			return
		}
		previous := ""
		for _, in := range table.Inputs(0, table.Len()) {
			Must(t, in.Validate())
			Equal(t, "in order, and none twice", previous < in.Username, true)
			previous = in.Username
		}
	})
}
