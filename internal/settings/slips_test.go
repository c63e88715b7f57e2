package settings

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
	"github.com/wonlycloud/ams/internal/store/boltstore"
)

func service(secret string) string {
	return "services:\n  - name: a\n    roles: [admin]\n    secret: " + secret + "\n"
}

// each runs a check on every text and what is wanted of it.
func each(t *testing.T, cases map[string]string, check func(t *testing.T, text, want string)) {
	for text, want := range cases {
		t.Run(fmt.Sprintf("%+.60q", text), func(t *testing.T) { check(t, text, want) })
	}
}

func warnings(c *Config) string { return strings.Join(c.Warnings, "\n") }

func TestOrdinarySpellingsGiveTheCleanResult(t *testing.T) {
	each(t, map[string]string{
		"token: {ttl: “1h”}":                 "token: {ttl: 1h}",
		"token: {ttl: １ｈ\u200b}":             "token: {ttl: 1h}",
		"token:\n  ttl: 1h\u3000# 一小时":       "token: {ttl: 1h}",
		"listen: 127。0。0。1：80":               "listen: 127.0.0.1:80",
		`token: {ttl: "1h\n"}`:               "token: {ttl: 1h}",
		"log: {level: ‘warn’}":               "log: {level: warn}",
		"allow_plaintext: 「true」":            "allow_plaintext: true",
		"limits: {issue_per_minute: ３０}":     "limits: {issue_per_minute: 30}",
		"trusted_proxies: [10.0.0.1，“::1”]":  "trusted_proxies: [10.0.0.1, '::1']",
		"trusted_proxies: 10.0.0.1、10.0.0.2": "trusted_proxies: [10.0.0.1, 10.0.0.2]",
		`data_dir: "\u6570\u636e/a"`:         "data_dir: 数据/a",
	}, func(t *testing.T, text, clean string) {
		got, err := load(t, text)
		Must(t, err)
		want, err := got.WithText(clean)
		Must(t, err)
		got.Text, got.Files = want.Text, want.Files
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

func TestDeliberateValuesRaiseNoWarning(t *testing.T) {
	for _, text := range []string{
		"data_dir: 数据（新）", "data_dir: 'data#1'", "data_dir: Tom’s data", "data_dir: 100%", "data_dir: a$", "data_dir: ❤\ufe0f👩\u200d🔧",
		"token: {audience: 门锁：测试}", "redis: {prefix: '{ams}:'}", "ums:\n  url: https://a.example/%E4%B8%ADabc%20/$metadata",
		service("k3#Zp$q9%Lm2%x<7>Vb{1}"), service("$2a$10$N9qo8uLOickgx2ZMRZoMye"), service(`"0123456789\\abc\"def"`),
	} {
		c, err := load(t, text)
		Must(t, err)
		Equal(t, text, warnings(c), "")
	}
}

func TestOddDataDirIsRefusedUntilItHoldsAStore(t *testing.T) {
	each(t, map[string]string{
		"“data”": "quotes", "‘data’": "quotes", "「data」": "quotes", "«data»": "quotes", "＂data＂": "quotes", "„data“": "quotes", `data"`: "quotes",
		"data#存储": "space before #", "data\u3000# 存储": "space before #", "data\u00a0#x": "space before #", "data ＃存储": "space before #",
		"${DATA}": "AMS_DATA_DIR", "$HOME/ams": "AMS_DATA_DIR", "$home/ams": "AMS_DATA_DIR", "'%APPDATA%/ams'": "AMS_DATA_DIR",
		"'{{ dir }}'": "AMS_DATA_DIR", "<data dir>": "AMS_DATA_DIR", "~/ams": "home folder",
		"D：/ams": "full-width", "数据／门锁": "full-width", "data，": "full-width", "ｄａｔａ": "full-width",
		"da\u200bta": "U+200B", "\u202adata": "U+202A", "data\u3164": "U+3164", "my\u00a0data": "U+00A0",
		`"D:\ams\new"`: "single quotes", `"D:\x64"`: "single quotes", `"a\_b"`: "single quotes", `"a\ b"`: "single quotes", `&a "data\t"`: "single quotes",
		"data\n  listen:x": "next line",
	}, func(t *testing.T, value, cause string) {
		c, err := load(t, "\ndata_dir: "+value)
		Fails(t, err, "data_dir (line 2)", cause)
		Must(t, os.MkdirAll(c.DataDir, 0o700))
		_, err = Load(c.Path, false)
		Fails(t, err, cause)

		Must(t, os.WriteFile(filepath.Join(c.DataDir, boltstore.FileName), nil, 0o600))
		kept, err := Load(c.Path, false)
		Must(t, err)
		Equal(t, "data_dir", kept.DataDir, c.DataDir)
		Contains(t, warnings(kept), "data_dir (line 2)", cause)
	})
}

func TestUnusedPathsOnlyWarn(t *testing.T) {
	c, err := load(t, "data_dir: “data”\nredis: {url: 'redis://127.0.0.1:1'}")
	Must(t, err)
	Contains(t, warnings(c), "data_dir (line 1)", "quotes")
	c, err = load(t, "redis: {ca_file: “ca.pem”}")
	Must(t, err)
	Contains(t, warnings(c), "redis.ca_file (line 1)", "quotes")
}

func TestOddTextKeepsItsValueWithAWarning(t *testing.T) {
	each(t, map[string]string{
		"“https://a.example”": "quotes", "https：//a.example": "full-width", "${ISSUER}": "AMS_TOKEN_ISSUER", "a\u3000# b": "space before #", "a\u200e": "U+200E",
	}, func(t *testing.T, value, cause string) {
		c, err := load(t, "token:\n  issuer: "+value)
		Must(t, err)
		Equal(t, "issuer", c.Token.Issuer, value)
		Contains(t, warnings(c), "token.issuer (line 2)", cause)
	})
}

// everySource loads a service's secret from the settings, a file and the environment.
func everySource(t *testing.T, secret string, check func(c *Config, err error)) {
	check(load(t, service("'"+secret+"'")))
	dir, err := os.MkdirTemp("", "secret") // t.TempDir has the test's name in it, and so the placeholder
	Must(t, err)
	defer os.RemoveAll(dir)
	file := filepath.Join(dir, "secret")
	Must(t, os.WriteFile(file, []byte(secret+"\r\n"), 0o600))
	check(load(t, service("")+"    secret_file: '"+file+"'"))
	t.Setenv("AMS_SERVICES_0_SECRET", secret)
	check(load(t, service("")))
}

func TestGuessableSecretsAreRefused(t *testing.T) {
	for _, secret := range []string{
		"${DOOR_SECRET}", "${DOOR:-x}", "door-${N}", "door-$DOOR_SECRET", "$door_secret", "%DOOR%", "${1}", "$DOOR_SECRET", "${doorSecret}", "Door#${DOOR}!", "$(DOOR)", "@DOOR@", "$env:DOOR", "$(cat door)", "`cat door`", "%DOOR_SECRET% ",
		"{{ .Values.door }}", "<your secret>", "<密钥>", "“${DOOR}”", "＄｛DOOR｝", `"$DOOR"`, "__DOOR_SECRET__", "“”", `""`, "\u200b", "ECHO is on.",
	} {
		t.Run(secret, func(t *testing.T) {
			everySource(t, secret, func(_ *Config, err error) {
				Fails(t, err, "services[0].secret", "openssl rand")
				Equal(t, err.Error(), strings.Contains(err.Error(), "DOOR") || strings.Contains(err.Error(), "\n"), false)
			})
		})
	}
	t.Setenv("AMS_SERVICES_0_SECRET", "0123456789abcdef")
	c, err := load(t, service("${DOOR_SECRET}"))
	Must(t, err)
	Equal(t, "warnings about a placeholder that is overridden", warnings(c), "")
}

func TestTheRemedyIsNotWhatWasJustDone(t *testing.T) {
	_, err := load(t, service("${DOOR_SECRET}"))
	Fails(t, err, "or set AMS_SERVICES_0_SECRET")
	t.Setenv("AMS_SERVICES_0_SECRET", "${DOOR_SECRET}")
	_, err = load(t, service(""))
	Fails(t, err, "has a placeholder")
	Equal(t, "advice to set the variable in "+err.Error(), strings.Contains(err.Error(), "or set"), false)
}

func TestEverySecretOfOurOwnIsJudged(t *testing.T) {
	for _, path := range []string{"tls.session_secret", "key_rotation.seal_secret", "key_rotation.previous_seal_secret"} {
		_, err := load(t, path+": $A_NAME_THAT_IS_LONGER_THAN_32_CHARACTERS")
		Fails(t, err, path+" (line 1): has a placeholder")
	}
}

func TestSecretsWithSymbolsDrawNoWarning(t *testing.T) {
	for _, secret := range []string{"$uperman1$uperman1", "Wonly$SECURE#2027", "k3%Zone%x<Door>$(ab)", `"k3#Zp$q9%Lm2%x<7"`} {
		t.Run(secret, func(t *testing.T) {
			everySource(t, secret, func(c *Config, err error) {
				Must(t, err)
				Equal(t, "secret", c.Services[0].Secret, secret)
				Equal(t, "warnings", warnings(c), "")
			})
		})
	}
}

func TestAnotherPartysSecretIsTheirsToJudge(t *testing.T) {
	for _, password := range []string{"$uperman1", "Wonly$SECURE#2027", "$SECURE", "<secure>", "%SECURE%"} {
		login := url.UserPassword("ams", password).String()
		for _, text := range []string{
			"redis.password: '" + password + "'",
			"ys7: {app_key: '" + password + "', app_secret: '" + password + "'}",
			"redis.url: redis://" + login + "@127.0.0.1:1",
			"postgres.url: postgres://" + login + "@127.0.0.1:1/ams",
			"ums.url: https://" + login + "@127.0.0.1:1",
		} {
			c, err := load(t, text)
			Must(t, err)
			Equal(t, "warnings of "+text, warnings(c), "")
		}
	}
	for _, text := range []string{"redis.password: ${PASSWORD}", "ums.url: https://127.0.0.1:1/?key=${KEY}"} {
		c, err := load(t, text)
		Must(t, err)
		Contains(t, warnings(c), "has a placeholder")
	}
}

func TestOddSecretsKeepTheirValueWithAWarning(t *testing.T) {
	each(t, map[string]string{
		"“hunter2”": "quotes", `"hunter2"`: "quotes", "hunter2  ": "space", "\u3000hunter2": "space", "hunter2\u200b": "invisible",
		"hunter2！": "full-width", "hunter2": "fewer than 16",
	}, func(t *testing.T, secret, cause string) {
		everySource(t, secret, func(c *Config, err error) {
			Must(t, err)
			Equal(t, "secret", c.Services[0].Secret, secret)
			Contains(t, warnings(c), "services[0].secret", cause)
			Equal(t, "the secret shows", strings.Contains(warnings(c), "hunter2"), false)
		})
	})
}

func TestSlipsAreRefusedWithTheirCause(t *testing.T) {
	each(t, map[string]string{
		"token:\n  ttl：1h":                                         "line 2 has a full-width colon",
		"token:\n  ttl:1h":                                         "line 2 needs a space after its colon",
		"token:\n  ttl:1h\n  leeway: 1s":                           "line 2 needs a space after its colon",
		"```yaml\nlog: {}\n```":                                    "line 1 is a Markdown fence",
		"token: {ttl:1h}":                                          "space after its colon",
		"token:\n\u3000ttl: 1h":                                    "line 2 is indented with U+3000",
		"token:\n  leeway: 1s\n\u00a0 ttl: 1h":                     "line 3 is indented with U+00A0",
		"token:\n  ttl:\u30001h":                                   "line 2 needs a space after its colon",
		"tok\u200ben: {ttl: 1h}":                                   "U+200B",
		"＃ 设置\nlog: {}":                                            "line 1 has a full-width",
		"“listen”: a:1":                                            "quotes",
		"ums: &base {timeout: 1s}\nys7:\n  <<: *base":              "(line 3): merging with << is not supported",
		`data_dir: "C:\Users\ams"`:                                 "line 1 has a backslash",
		"log: {}\ndata_dir: \"D:\\\"\nlisten: a:1":                 "line 2 has a backslash",
		`keys: [{file: "C:\keys\a.pem"}]`:                          "line 1 has a backslash",
		`keys: [{file: 钥}, {file: "D:\ams\new"}]`:                  "keys[1].file (line 1): has a backslash",
		"tls: {cert_file: “a”, key_file: b}":                       "tls.cert_file (line 1): has quotes",
		"ys7: {base_url: https：//127.0.0.1}":                       "full-width",
		"redis: {url: “redis://:hunter2@a”}":                       "redis.url (line 1): has quotes",
		"redis: {url: 'redis://:${REDIS_PW}@a'}":                   "AMS_REDIS_URL",
		"redis: {url_file: 'redis://:hunter2@a'}":                  "not the secret",
		"ums:\n  url: $UMS_URL":                                    "AMS_UMS_URL",
		"token:\n  ttl: ${TTL}":                                    "AMS_TOKEN_TTL",
		"token:\n  ttl: 1h#x":                                      "space before #",
		"listen: ${HOST}:80\nallow_plaintext: true":                "AMS_LISTEN",
		"trusted_proxies: [$PROXY]":                                "AMS_TRUSTED_PROXIES",
		service("{{ hunter2 }}"):                                   "AMS_SERVICES_0_SECRET",
		service("%hunter2%"):                                       "AMS_SERVICES_0_SECRET",
		service("\u3000# hunter2"):                                 "nothing but",
		"services: [{name: a, secret: ${hunter2}}]":                "AMS_SERVICES_0_SECRET",
		"services: [{name: a, secret: b,hunter2}]":                 "comma",
		"services: [{name: a, secret: b, roles: [verify#,admin]}]": "space before #",
		"log:\n  level: info\n    secret:hunter2":                  "next line",
		"ys7: {app_secret＝hunter2}":                                "unknown setting",
		"\nlog: \x1b[2J":                                           "line 2 has the invisible character U+001B",
		`"\e[2J\u202e": 1`:                                         `\x1b[2J\u202e`,
	}, func(t *testing.T, text, want string) {
		_, err := load(t, text)
		Fails(t, err, want)
		Equal(t, "the secret shows in "+err.Error(), strings.Contains(err.Error(), "hunter2"), false)
	})
}

func TestAnUnreadableSecretFileIsOneProblem(t *testing.T) {
	for _, text := range []string{
		"redis: {url_file: a.txt, ca_file: secret.txt}", "redis: {url_file: .}",
		"redis: {password_file: a.txt}", "ums: {url_file: a.txt}", "tls: {session_secret_file: “a.txt”}",
		"ys7: {app_key: a, app_secret_file: a.txt}", service("") + "    secret_file: a.txt",
	} {
		_, err := load(t, text)
		Fails(t, err, "_file (line")
		Equal(t, "lines in "+err.Error(), strings.Count(err.Error(), "\n"), 0)
	}
}

// readable fails unless the messages are few, short, and safe for a terminal.
func readable(t *testing.T, c *Config, err error) {
	lists := [][]string{c.Warnings}
	if err != nil {
		lists = append(lists, strings.Split(err.Error(), "\n"))
	}
	for _, lines := range lists {
		Equal(t, fmt.Sprint(len(lines), " lines are too many"), len(lines) > 21, false)
		for _, line := range lines {
			if len([]rune(line)) > 510 || strings.ContainsFunc(line, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Cf) }) {
				t.Fatalf("unreadable: %.600q", line)
			}
		}
	}
}

func TestMessagesAreBounded(t *testing.T) {
	aliases := "a: &a [x,x,x,x,x,x,x,x,x]\nb: &b [*a,*a,*a,*a,*a,*a,*a,*a,*a]\nc: &c [*b,*b,*b,*b,*b,*b,*b,*b,*b]\nd: &d [*c,*c,*c,*c,*c,*c,*c,*c,*c]\n"
	each(t, map[string]string{
		aliases:                        "unknown setting",
		aliases + "e: [*d,*d,*d,*d]\n": "too large",
		"listen: " + strings.Repeat("长", 100_000):                                                          "HOST:PORT",
		"trusted_proxies: " + strings.Repeat("x,", 99):                                                     "and 79 more",
		"a: &a " + strings.Repeat("x", 500_000) + "\ntrusted_proxies: [" + strings.Repeat("*a,", 50) + "]": "too large",
	}, func(t *testing.T, text, want string) {
		c, err := load(t, text)
		Fails(t, err, want)
		readable(t, c, err)
	})
}

func FuzzSettings(f *testing.F) {
	for _, seed := range []string{
		"token:\n  ttl: “1h”\u3000# a\n  issuer: https：//a", `data_dir: &a "D:\ams\new"`, service("${ABC}"), service("{{ a }}"), service("%A_B%"),
		"a: &a {b: [1, 2]}\nums:\n  <<: *a", "trusted_proxies: [10.0.0.0/8，'::1']", "redis: {url: 'redis://:a@b', prefix: \"\\e\"}",
	} {
		f.Add(seed)
	}
	path := filepath.Join(f.TempDir(), "config.yaml")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "_file") {
			t.Skip("it could name any file of this machine")
		}
		c := &Config{Path: path, Text: text, Files: Files{}, fileOnly: true}
		err := c.parse()
		readable(t, c, err)
		for _, s := range c.Services {
			Equal(t, "a placeholder signs in", err == nil && strings.Contains(s.Secret, "${ABC}"), false)
		}
	})
}
