package handlers

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"

	"github.com/agnivade/levenshtein"
	"github.com/valyala/fastjson"
	"golang.org/x/text/width"

	"github.com/wonlycloud/ams/internal/protocol/phone"
)

var entryFields = []string{"username", "attitude", "start_time", "expire_time"}

var (
	capital = regexp.MustCompile(`(\p{Ll})(\p{Lu})`)
	// limitName is matched against a name in lower case, with a space between its words.
	limitName = regexp.MustCompile(`exp(ir|ier)|valid|until|deadline|duration|period|schedul|time|timeout|attitude|permission|read ?only|` +
		`\b(start|begin|end|stop|finish)(s|ed|ing)?(at|on|date|day|ms|ts)?\b|` +
		`\b(exp|nbf|from|since|to|till|before|after|ttl|date|(week)?days?|hours?|minutes?|seconds?|limit|max|once|count|uses|enabled?|disabled?|active)\b|` +
		`时间|期|截[止至]|开始|结束|[生失]效|次数|权限`)
	// recordName only says when or where the app made or changed its own record.
	recordName = regexp.MustCompile(`^((gmt |last )?(creat|updat|modif|add)(e|ed|ied|y|ion)? ?(at|on|time|date|ts)?|time ?zone)$`)
	// labelName may hold anything, also what looks like a time.
	labelName = regexp.MustCompile(`(\b(u|user|open)?id|phone|mobile|\btel|name|note|remark|comment|description|备注|昵称|手机号)$`)
	timeValue = regexp.MustCompile(`^(1\d{9}|[1-9]\d{11,13}|\d{4}[-/年]\d\d?[-/月]\d.*|\d\d?:\d\d.*)$`)
)

// refuseLostLimits refuses an unknown field of a list's entry that may be meant as a limit, since
// ignoring it would give the guest more than was meant. Others, such as a nickname, are ignored.
func (f fields) refuseLostLimits() {
	f.object.Visit(func(key []byte, v *fastjson.Value) {
		if name := string(key); !slices.Contains(entryFields, name) && mayLimit(name, v) {
			f.fail(fmt.Sprintf("%.30q", name), "is no field, and ignoring it could give the guest too much; an entry has "+strings.Join(entryFields, ", "))
		}
	})
}

func mayLimit(name string, v *fastjson.Value) (may bool) {
	text := string(v.GetStringBytes())
	if v.Type() == fastjson.TypeNull || (v.Type() == fastjson.TypeString && text == "") {
		return false
	}
	words := strings.Join(strings.FieldsFunc(strings.ToLower(capital.ReplaceAllString(width.Fold.String(name), "$1 $2")), func(r rune) bool {
		return !unicode.IsLetter(r)
	}), " ")
	if recordName.MatchString(words) {
		return false
	}
	if v.Type() == fastjson.TypeNumber {
		text = v.String()
	}
	v.GetObject().Visit(func(key []byte, inner *fastjson.Value) { may = may || mayLimit(string(key), inner) })
	return may || limitName.MatchString(words) || (timeValue.MatchString(text) && !labelName.MatchString(words) && !phone.Valid(text)) ||
		(len(words) < 20 && slices.ContainsFunc(entryFields[2:], func(field string) bool { return levenshtein.ComputeDistance(words, field) <= 3 }))
}

// markLoneSurrogates returns JSON in which each escape of half a surrogate pair is one of U+FFFD,
// which no field takes. The parser would keep the escape as text, and so make two names one.
func markLoneSurrogates(data []byte) []byte {
	escaped := func(at int) rune {
		if at+6 > len(data) || data[at] != '\\' || data[at+1] != 'u' {
			return 0
		}
		n, _ := strconv.ParseUint(string(data[at+2:at+6]), 16, 16)
		return rune(n)
	}
	copied := false
	for at := 0; at < len(data); at += 2 {
		next := bytes.IndexByte(data[at:], '\\')
		if next < 0 {
			break
		}
		switch at += next; {
		case !utf16.IsSurrogate(escaped(at)):
		case utf16.DecodeRune(escaped(at), escaped(at+6)) != unicode.ReplacementChar:
			at += 6
		default:
			if !copied {
				data, copied = bytes.Clone(data), true
			}
			copy(data[at:], `\ufffd`)
		}
	}
	return data
}
