package handlers

import (
	"encoding/json"
	"strconv"

	"github.com/wonlycloud/ams/internal/fault"
)

// appendString appends s as a JSON string. Only text that needs escaping pays for encoding/json.
func appendString(dst []byte, s string) []byte {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			quoted, _ := json.Marshal(s) // a string cannot fail to marshal
			return append(dst, quoted...)
		}
	}
	return append(append(append(dst, '"'), s...), '"')
}

// appendObject appends a JSON object of strings, given as name, value, name, value.
func appendObject(dst []byte, pairs ...string) []byte {
	dst = append(dst, '{')
	for i := 0; i < len(pairs); i += 2 {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = appendString(append(append(append(dst, '"'), pairs[i]...), `":`...), pairs[i+1])
	}
	return append(dst, '}')
}

// appendEnvelope appends an answer of the app protocol: a failure, or for a nil one a success
// with the body, if there is any.
func appendEnvelope(dst []byte, h header, code int, failure *fault.Error, body []byte) []byte {
	fields := [...]string{
		"api_version", apiVersion, "message_type", h.answerType, "seq_id", h.seqID,
		"http_code", "200", "return_string", outcomes[fault.None].returnString, "return_message", "",
	}
	dst = append(dst, `{"AMS":{"header":`...)
	if failure != nil {
		fields[7], fields[9], fields[11] = strconv.Itoa(code), outcomes[failure.Kind].returnString, failure.Message
		return append(appendObject(dst, fields[:]...), "}}"...)
	}
	if dst = appendObject(dst, fields[:10]...); len(body) > 0 {
		dst = append(append(dst, `,"body":`...), body...)
	}
	return append(dst, "}}"...)
}
