package usercsv

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

const tidy = "username,secret_key,max_attitude\n18800000002,1e10,\n18800000001,0123456789,read\n"

func parse(text string) (*Table, error) { return Parse(strings.NewReader(text), false) }

func TestFilesAsSpreadsheetsSaveThem(t *testing.T) {
	chinese := "用户表\r\n\r\n用户名,用户密钥,备注,max_attitude\r\n18800000001,0123456789,张三,read\r\n18800000002,1e10,,\r\n"
	gbk, err := simplifiedchinese.GBK.NewEncoder().String(chinese)
	Must(t, err)
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(chinese, ",", "\t"))
	Must(t, err)
	for _, text := range []string{
		tidy, "\ufeff" + tidy, chinese, gbk, utf16, strings.ReplaceAll(tidy, "\n", "\r"),
		"sep=;\n" + strings.ReplaceAll(tidy, ",", ";"),
		"Users, \"2026\n,,\n Max Attitude , SECRET_KEY ,UserName,\n,,\nread , 0123456789 ,\u00a018800000001 ,\n\n, \"1e10\",18800000002\n  \n",
		tidy + "'18800000001,0123456789,read\n18800000002.0,1e10,",
	} {
		table, err := parse(text)
		Must(t, err)
		Equal(t, "users in "+text, table.Len(), 2)
		for i, want := range []user{{"18800000001", "0123456789", "read", ""}, {"18800000002", "1e10", "", ""}} {
			in := table.Inputs(i, i+1)[0]
			Equal(t, "username in "+text, in.Username, want.username)
			Equal(t, "secret_key in "+text, *in.Secret, want.secret)
			Equal(t, "max_attitude in "+text, *in.MaxAttitude, want.attitude)
			Equal(t, "ys7_account_id in "+text, in.YS7AccountID, nil)
		}
	}
}

func TestBadRowsAreListedWithoutSecrets(t *testing.T) {
	_, err := parse("title\n" + tidy + "1.88889E+10,hunter2,\n\nhunter2,18800000003,\n18800000004,,\n18800000005,hunter2,admin\n" +
		"18800000006,hunter2,read,x\n18800000001,hunter2,\n18800000007,1.23457E+11,\n18800000008,hun\"ter2,\n")
	Fails(t, err, "bad rows: 8", "row 5: username 1.88889E+10 was turned into scientific notation", "row 7: username must be",
		"row 8: secret_key is empty", "row 9: max_attitude", "row 10: it has 4 cells", "row 11: duplicate username, with other values than in row 4\nrow 12: secret_key was turned", "row 13: a quote")
	Equal(t, "a secret shows", strings.Contains(err.Error(), "hunter2"), false)
	for text, want := range map[string]string{
		"18800000001,secret\n":              "no header row",
		"username,secret_key,max_atitude\n": "did you mean max_attitude?",
		"username,secret_key,用户名\n":         "there twice",
		"PK\x03\x04":                        "spreadsheet's own file",
		"username,secret_key\n1,\xff\xff":   "save it as UTF-8",
	} {
		_, err := parse(text)
		Fails(t, err, want)
	}
}

const allColumns = "username,secret_key,max_attitude,ys7_account_id\n"

type user struct{ username, secret, attitude, account string }

// hasOnly fails unless a file with all four columns gives exactly this user.
func hasOnly(t *testing.T, name, text string, want user) {
	t.Helper()
	table, err := parse(text)
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	Equal(t, "users in "+text, table.Len(), 1)
	in := table.Inputs(0, 1)[0]
	Equal(t, name+": username", in.Username, want.username)
	Equal(t, name+": secret_key", *in.Secret, want.secret)
	Equal(t, name+": max_attitude", *in.MaxAttitude, want.attitude)
	Equal(t, name+": ys7_account_id", *in.YS7AccountID, want.account)
}

func TestOrdinarySpellingsGiveTheSameUser(t *testing.T) {
	const row = "18888888888,0123,read,sub-1\n"
	for _, text := range []string{
		"用户名,用户密钥,授权属性,萤石子帐号\n" + row,
		"手机号,密钥,权限（选填）,萤石子账户ID\n" + row,
		"Phone Number*,Secret,max_attitude (optional),ys7 sub-account [optional]:\n" + row,
		"手机号,密钥,级别,子账号\n" + allColumns + row,
		"latitude,手机号,," + allColumns + "30.1,13900000000,#N/A," + row,
		allColumns + "'18888888888,'0123,'read,'sub-1",
		allColumns + `="18888888888",="0123",="read","=""sub-1"""`,
		allColumns + "\u200b18888888888,0123\u200b,\ufeffread,\u202dsub-1\u202c",
		allColumns + `"18,888,888,888.00",0123,read,sub-1`,
		allColumns + "1.8888888888E+10,0123,read,sub-1",
		allColumns + "+86 188 8888 8888,0123,只读,sub-1",
		allColumns + "１８８-8888-8888,0123,ＲＥＡＤ,sub-1",
	} {
		hasOnly(t, text, text, user{"18888888888", "0123", "read", "sub-1"})
	}
	for _, secret := range []string{"1e10", "'abc", "#abc", "a.0", "nullable", "a,b", "dGVzdA==", "密钥", "00", "12345678901234567891", "a readme",
		"Nxn9***cXUMqotFX", "'=k3#Zp", "'k3#Zp'", "learn to read well", "Passw0rd！",
	} {
		hasOnly(t, secret, allColumns+`18888888888,"`+secret+`",,'=1+1`, user{"18888888888", secret, "", "=1+1"})
	}
	hasOnly(t, "a text that would be refused", allColumns+`18888888888,="NULL",,`, user{"18888888888", "NULL", "", ""})
}

func TestCellsInDoubtAreRefusedInEveryColumn(t *testing.T) {
	for cause, cells := range map[string][]string{
		"error mark":          {"#N/A", "#NAME?", "########", "#DIV/0!", "#REF!", "#WERT!", "Err:502"},
		"missing value":       {"NULL", "(null)", `\N`, "None", "nan", "undefined", "-", "0", "无", "FALSE", "[object Object]"},
		"masked":              {"ab****cd"},
		"scientific notation": {"1E+17", "1.23457E+11", "1,2E+11", "1.2E-05", "1.23457E11"},
		"as a number":         {"123456.0", "123,456", "12%"},
		"into a date":         {"2024/1/2", "3-Jan", "1月2日", "1/2/2024 0:00"},
		"a formula":           {"=B2", "=VLOOKUP(A2,B:C,2)"},
		"apostrophe":          {"'0123"},
		"in quotes":           {"“0123”", "'abc'"},
		"the next cell":       {"0123，read", "0123;read", "0123 write", "0123；x"},
		"full-width":          {"０１２３"},
		"invisible":           {"01\u200b23"},
	} {
		for _, cell := range cells {
			for column, name := range names {
				row := []string{"18888888888", "hunter2", "read", "sub-1"}
				row[column] = `"` + cell + `"`
				_, err := parse(allColumns + strings.Join(row, ","))
				Fails(t, err, "row 2: "+name)
				if column == secretKey || column == accountID {
					Fails(t, err, cause)
				}
			}
		}
	}
}

func TestNoLimitIsLostToTheShapeOfAFile(t *testing.T) {
	for text, want := range map[string]string{
		"username,secret_key,level\n18888888888,a,\n18888888889,b,Read\n":  `column 3, with the heading "level", would be ignored, and holds read in row 3`,
		"username,secret_key,role\n18888888888,a,Read-Only\n":              "holds read in row 2",
		"username,,secret_key\n18888888888,write,a\n":                      "column 2",
		"username,secret_key,\n18888888888,a,read\n":                       "give its column a heading",
		"username,secret_key,EZVIZ account no\n":                           "did you mean ys7_account_id?",
		"username,secret_key,account_id\n":                                 "did you mean ys7_account_id?",
		"username,secret_key,sub_account,子账号\n":                            "there twice",
		"username,secret_key,子账号\n18888888888,a,是\n":                       "row 2: ys7_account_id does not look like an id",
		"username,secret_key,sub_account\n18888888888,a,2\n":               `note: the column "sub_account" is read as ys7_account_id`,
		allColumns + "16600000002,foo,read,\n16600000003,bar":              "row 3: it has 2 cells and the header 4, so it may be cut off",
		allColumns + "16600000003,bar,read\n":                              "may be cut off",
		"username,secret_key,note\n16600000003,ba":                         "may be cut off",
		"username,secret_key\n16600000003,123456789012345000\n":            "zeros after its 15th digit",
		allColumns + "1," + strings.Repeat("x", maxRowBytes):               "row 2: it is longer than 1 MiB",
		allColumns + `1,"` + strings.Repeat("0123456789\n", maxRowBytes/9): "a quote that is not closed",
	} {
		_, err := parse(text)
		Fails(t, err, want)
	}
	table, err := parse("username,secret_key,note\n16600000003,123456789012345000\n16600000004,123456789012345678\n")
	Must(t, err)
	Equal(t, "rows that lack only a note, and zeros by chance", table.Len(), 2)
}

func TestNothingIsGuessedBesideTheRealColumn(t *testing.T) {
	for heading, cell := range map[string]string{
		"notice_status": "read", "sub_account_count": "2", "max_altitude": "90", "permission": "write", "子账号": "是",
	} {
		text := heading + "," + allColumns + cell + ",18888888888,0123,read,sub-1\n"
		hasOnly(t, heading, text, user{"18888888888", "0123", "read", "sub-1"})
	}
}

func TestAnAliasIsNamedAndItsEmptyCellSetsNothing(t *testing.T) {
	for _, cell := range []string{"", "否", "No"} {
		table, err := parse("username,密钥,permission,子账号,city\n18888888888,a,," + cell + ",x\n")
		Must(t, err)
		in := table.Inputs(0, 1)[0]
		Equal(t, "max_attitude", in.MaxAttitude, nil)
		Equal(t, "ys7_account_id for "+cell, in.YS7AccountID, nil)
		Contains(t, strings.Join(table.Notes, "\n"),
			`"密钥" is read as secret_key`, `"permission" is read as max_attitude`, `"子账号" is read as ys7_account_id`, `"city" is ignored`)
	}
}

func TestFileOverTheLimitIsRefusedUnread(t *testing.T) {
	_, err := Parse(io.NewSectionReader(strings.NewReader(tidy), 0, 2e9), false)
	Fails(t, err, "larger than 1.5 GiB")
}

func TestEncodingIsJudgedOnTheWholeFile(t *testing.T) {
	gbk, err := simplifiedchinese.GBK.NewEncoder().String("门")
	Must(t, err)
	for pad := range 3 {
		for _, last := range []string{"门", gbk} {
			filler := strings.Repeat("\r\n", 50_000)
			if last == "门" {
				filler = strings.Repeat("\u3000\r\n", 50_000)
			}
			text := allColumns + strings.Repeat(" ", pad) + filler + "18888888888,a,," + last
			hasOnly(t, "the user", text, user{"18888888888", "a", "", "门"})
			_, err := Parse(io.MultiReader(strings.NewReader(text+"\nx,y,,")), false)
			Fails(t, err, "row 50003")
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(tidy))
	f.Add([]byte("手机号(必填),密钥,x\r'+86 188-0000-0001,=\"0123\",读\r"))
	f.Add([]byte("t\n用户名;用户密钥;ys7_account_id\n18800000001;\"a\"\"b\";c\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		table, err := Parse(bytes.NewReader(data), len(data)%2 == 0)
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
