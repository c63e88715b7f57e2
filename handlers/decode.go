package handlers

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/valyala/fastjson"

	"github.com/wonlycloud/ams/internal/protocol/fault"
)

// parseJSON parses a request's body. The value is good until the parser's next use.
func parseJSON(parser *fastjson.Parser, data []byte) (*fastjson.Value, error) {
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	if !utf8.Valid(data) {
		return nil, fault.New(fault.BadRequest, "the body is not UTF-8")
	}
	// Both are needed: ParseBytes limits the depth but accepts some invalid JSON, and ValidateBytes is
	// strict but has no depth limit.
	value, err := parser.ParseBytes(markLoneSurrogates(data))
	if err == nil && fastjson.ValidateBytes(data) == nil {
		return value, nil
	}
	// The parser's own message would quote the body, secret and all.
	problem := "is not valid JSON"
	syntax, located := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(json.RawMessage)))
	switch {
	case len(bytes.TrimSpace(data)) == 0:
		problem = "is empty"
	case err != nil && strings.Contains(err.Error(), "too big depth"):
		problem = fmt.Sprintf("is nested more than %d levels deep", fastjson.MaxDepth)
	case located:
		problem = fmt.Sprintf("is not valid JSON at byte %d", syntax.Offset)
	}
	return nil, fault.New(fault.BadRequest, "the body %s", problem)
}

// fields reads a JSON object. Its methods return copies, and record the first problem in err,
// which nested objects share. A null counts as absent.
type fields struct {
	object *fastjson.Object
	// path is what goes before a field's name in a message.
	path string
	err  *error
}

func (f fields) fail(name, problem string) {
	if *f.err == nil {
		*f.err = fault.New(fault.BadRequest, "%s%s %s", f.path, name, problem)
	}
}

// value refuses a duplicate name, since a proxy and AMS might each use a different one of the values.
func (f fields) value(name string) (found *fastjson.Value) {
	f.object.Visit(func(key []byte, v *fastjson.Value) {
		if string(key) == name {
			if found != nil {
				f.fail(name, "is there twice")
			}
			found = v
		}
	})
	if found != nil && found.Type() == fastjson.TypeNull {
		return nil
	}
	return found
}

func (f fields) has(name string) bool { return f.value(name) != nil }

func (f fields) open(name string, v *fastjson.Value, path string) fields {
	inner := fields{path: path, err: f.err}
	if v == nil {
		f.fail(name, "is missing")
	} else if inner.object = v.GetObject(); inner.object == nil {
		f.fail(name, "must be a JSON object")
	}
	return inner
}

func (f fields) child(name string) fields { return f.open(name, f.value(name), "") }

func (f fields) list(name string) (items []fields) {
	v := f.value(name)
	if v == nil || v.Type() != fastjson.TypeArray {
		f.fail(name, "must be a list; an empty one is []")
		return nil
	}
	for i, item := range v.GetArray() {
		path := fmt.Sprintf("%s[%d]", name, i)
		items = append(items, f.open(path, item, path+": "))
	}
	return items
}

// exact returns a string as it was sent.
func (f fields) exact(name string) string { return string(f.peek(name)) }

// peek is exact without the copy, for what is only compared.
func (f fields) peek(name string) []byte { return f.asText(name, f.value(name)) }

func (f fields) asText(name string, v *fastjson.Value) []byte {
	if v != nil && v.Type() != fastjson.TypeString {
		f.fail(name, "must be a string")
	}
	return v.GetStringBytes()
}

// word returns a string in lower case and without the spaces around it.
func (f fields) word(name string) string { return asWord(f.exact(name)) }

func asWord(text string) string {
	word := strings.TrimSpace(text)
	if len(word) > 64 { // too long to be valid, so do not spend time on converting it
		return word
	}
	return strings.ToLower(word)
}

// digits returns a string, or a number as it was written.
func (f fields) digits(name string) string {
	v := f.value(name)
	if v != nil && v.Type() == fastjson.TypeNumber {
		return v.String()
	}
	return string(f.asText(name, v))
}

func (f fields) phone(name string) string { return strings.TrimSpace(f.digits(name)) }

// integer returns a whole number no less than least. For an empty or missing field it returns absent.
func (f fields) integer(name string, least, absent int64, meaning string) int64 {
	text := strings.TrimSpace(f.digits(name))
	if text == "" {
		return absent
	}
	n, err := strconv.ParseInt(text, 10, 64)
	isDate := len(text) == 14 && text[0] == '0' // such as 01022027093000, which starts with its day or month
	if err != nil || n < least || isDate {
		f.fail(name, "must be "+meaning)
	}
	return n
}

// only refuses fields other than the named ones.
func (f fields) only(names ...string) {
	f.object.Visit(func(key []byte, _ *fastjson.Value) {
		if !slices.Contains(names, string(key)) {
			f.fail(fmt.Sprintf("%.20q", key), "is no field; there are "+strings.Join(names, ", "))
		}
	})
}
