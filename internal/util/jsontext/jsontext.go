// Package jsontext writes the flat JSON of answers and audit lines, without encoding/json's reflection.
package jsontext

import (
	"encoding/json"
	"strconv"
)

// special is 1 for the bytes that may need escaping in a JSON string.
var special = func() (table [256]byte) {
	for c := range table {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			table[c] = 1
		}
	}
	return table
}()

func plain(s string) bool {
	var found byte
	for i := range len(s) {
		found |= special[s[i]]
	}
	return found == 0
}

// String appends s as a JSON string. It calls encoding/json, which is slower, only for text that may need escaping.
func String(dst []byte, s string) []byte {
	if !plain(s) {
		quoted, _ := json.Marshal(s) // a string cannot fail to marshal
		return append(dst, quoted...)
	}
	return append(append(append(dst, '"'), s...), '"')
}

// Name appends a member's name, which must need no escaping, to an object that has been opened.
func Name(dst []byte, name string) []byte {
	if dst[len(dst)-1] != '{' {
		dst = append(dst, ',')
	}
	return append(append(append(dst, '"'), name...), `":`...)
}

// Strings appends members to an object that has been opened, given as name, value, name, value.
func Strings(dst []byte, pairs ...string) []byte {
	for i := 0; i < len(pairs); i += 2 {
		dst = String(Name(dst, pairs[i]), pairs[i+1])
	}
	return dst
}

// Int appends a member that is a number.
func Int(dst []byte, name string, value int64) []byte {
	return strconv.AppendInt(Name(dst, name), value, 10)
}

// Object appends a whole object of strings, given as for Strings.
func Object(dst []byte, pairs ...string) []byte {
	return append(Strings(append(dst, '{'), pairs...), '}')
}
