package handlers

import (
	"strconv"

	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/util/jsontext"
)

// appendEnvelope appends an answer of the app protocol, with the body if there is one. A nil failure
// means success, and code is then ignored.
func appendEnvelope(dst []byte, h header, code int, failure *fault.Error, body []byte) []byte {
	dst = append(dst, `{"AMS":{"header":{`...)
	dst = jsontext.Strings(dst, "api_version", apiVersion, "message_type", h.answerType, "seq_id", h.seqID)
	if failure != nil {
		dst = appendOutcome(dst, code, failure.Kind)
		dst = jsontext.Strings(dst, "return_message", failure.Message)
	} else {
		dst = jsontext.Strings(dst, "http_code", "200", "return_string", outcomes[fault.None].returnString)
	}
	if dst = append(dst, '}'); len(body) > 0 {
		dst = append(append(dst, `,"body":`...), body...)
	}
	return append(dst, "}}"...)
}

func appendOutcome(dst []byte, code int, kind fault.Kind) []byte {
	return jsontext.Strings(dst, "http_code", strconv.Itoa(code), "return_string", outcomes[kind].returnString)
}

// appendFailureBody appends the body of a failed message, which some screens of the app read before the outcome.
func (s *server) appendFailureBody(dst []byte) []byte {
	if s.service.Policy().FailureBody {
		return append(dst, "{}"...)
	}
	return dst
}
