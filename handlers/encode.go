package handlers

import (
	"strconv"

	"github.com/wonlycloud/ams/internal/fault"
	"github.com/wonlycloud/ams/internal/jsontext"
)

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
		return append(jsontext.Object(dst, fields[:]...), "}}"...)
	}
	if dst = jsontext.Object(dst, fields[:10]...); len(body) > 0 {
		dst = append(append(dst, `,"body":`...), body...)
	}
	return append(dst, "}}"...)
}
