package jsontext

import (
	"strconv"
	"strings"
)

// Reader is a short cut through an object that is exactly as this program writes it: the members in a
// known order, no spaces, and nothing escaped. Whatever else it is given, Whole says that it was not
// read, and the caller turns to encoding/json. A member that is not next reads as zero.
//
// The strings that it returns are part of the text.
type Reader struct {
	rest string
	// next is the byte before the next member.
	next byte
}

// NewReader starts at the first member.
func NewReader(text string) Reader { return Reader{rest: text, next: '{'} }

// value returns what follows the name, if that is the next member's.
func (r *Reader) value(name string) (string, bool) {
	s, n := r.rest, len(name)
	if len(s) < n+4 || s[0] != r.next || s[1] != '"' || s[2:n+2] != name || s[n+2:n+4] != `":` {
		return "", false
	}
	return s[n+4:], true
}

// String reads the next member if it has this name and is a string of plain ASCII.
func (r *Reader) String(name string) string {
	s, ok := r.value(name)
	if !ok || !strings.HasPrefix(s, `"`) {
		return ""
	}
	value, rest, closed := strings.Cut(s[1:], `"`)
	if !closed || !plain(value) {
		return ""
	}
	r.rest, r.next = rest, ','
	return value
}

// Int reads the next member if it has this name and is a whole number that is not negative.
func (r *Reader) Int(name string) int64 {
	s, _ := r.value(name)
	end := 0
	for end < len(s) && '0' <= s[end] && s[end] <= '9' {
		end++
	}
	if end == 0 || (end > 1 && s[0] == '0') {
		return 0
	}
	value, err := strconv.ParseInt(s[:end], 10, 64)
	if err != nil {
		return 0
	}
	r.rest, r.next = s[end:], ','
	return value
}

// Whole reports whether the text was one object, and every member of it was read.
func (r *Reader) Whole() bool { return r.next == ',' && r.rest == "}" }
