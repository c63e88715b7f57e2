package handlers

import (
	"errors"
	"net/http"

	"github.com/gofiber/fiber/v2"

	"github.com/wonlycloud/ams/internal/listener"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/util/jsontext"
)

// outcomes renders each kind of fault: for apps, who match the strings letter for letter,
// and for services, as an OAuth error code.
var outcomes = [fault.Kinds]struct {
	code                int
	returnString, oauth string
}{
	fault.None:         {200, "RETURN_SUCCESS_OK_STRING", ""},
	fault.BadRequest:   {400, "RETURN_INVALID_BODY_STRING", "invalid_request"},
	fault.BadUsername:  {400, "RETURN_UNKNOWN_USERNAME_STRING", "invalid_request"},
	fault.NeedLogin:    {401, "RETRUN_NEED_LOGIN_STRING", "invalid_client"},
	fault.InvalidToken: {401, "RETURN_INVALID_TOKEN_STRING", "invalid_token"},
	fault.TokenGone:    {404, "RETURN_TOKEN_NOT_EXISTS_STRING", "invalid_token"},
	fault.Denied:       {403, "RETURN_PERMISSION_DENIED_STRING", "access_denied"},
	fault.Blocked:      {403, "RETRUN_KICKED_USER_STRING", "access_denied"},
	fault.Conflict:     {409, "RETURN_CONFLICT_STRING", "conflict"},
	fault.TooMany:      {429, "RETURN_TOO_MANY_REQUESTS_STRING", "slow_down"},
	fault.Internal:     {500, "RETURN_INTERNAL_ERROR_STRING", "server_error"},
	fault.Vendor:       {502, "RETURN_VENDOR_ERROR_STRING", "server_error"},
	fault.Unavailable:  {503, "RETURN_SERVICE_UNAVAILABLE_STRING", "temporarily_unavailable"},
}

// transportProblems replace the server's own messages, which can quote the request.
var transportProblems = map[int]string{
	http.StatusBadRequest:                  "the HTTP request is malformed",
	http.StatusNotFound:                    "this listener has no such route",
	http.StatusMethodNotAllowed:            "this route does not take that method",
	http.StatusRequestTimeout:              "the request did not arrive within 10 s",
	http.StatusRequestEntityTooLarge:       "the body is larger than 64 KiB",
	http.StatusRequestHeaderFieldsTooLarge: "the headers are larger than 16 KiB",
}

// explain returns the fault to send to the caller, and logs its cause, which the caller does not see.
func (s *server) explain(err error) *fault.Error {
	f := fault.Of(err)
	if f.Cause != nil && s.logRate.Allow() {
		s.log.Error(f.Message, "outcome", f.Kind.String(), "error", f.Cause.Error())
	} else {
		s.log.Debug(f.Message, "outcome", f.Kind.String())
	}
	return f
}

// refuse answers a failed request with its HTTP status. An app's message that fails gets HTTP 200
// from message instead.
func (s *server) refuse(c *fiber.Ctx, on listenerSet, err error) error {
	status := 0
	if transport, ok := errors.AsType[*fiber.Error](err); ok {
		if status = transport.Code; transportProblems[status] == "" {
			status = http.StatusBadRequest
		}
		err = fault.New(fault.BadRequest, "%s", transportProblems[status])
		switch status {
		case http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusRequestTimeout:
		default: // the client may still be sending, and closing now could reset the connection before it reads
			listener.DrainBeforeClose(c.Context().Conn())
		}
	}
	f := s.explain(err)
	if status == 0 {
		status = outcomes[f.Kind].code
	}
	c.Status(status)
	if on == public {
		return send(c, appendEnvelope(nil, header{answerType: errorAnswer}, status, f, s.appendFailureBody(nil)))
	}
	if f.Kind == fault.NeedLogin {
		c.Set(fiber.HeaderWWWAuthenticate, `Basic realm="ams"`)
	}
	return send(c, jsontext.Object(nil, "error", outcomes[f.Kind].oauth, "error_description", f.Message))
}

// send answers with JSON that must not be cached.
func send(c *fiber.Ctx, body []byte) error {
	c.Response().Header.SetContentType(fiber.MIMEApplicationJSONCharsetUTF8)
	if c.Method() != fiber.MethodPost { // caches keep no answer to a POST
		c.Set(fiber.HeaderCacheControl, "no-store")
	}
	c.Response().SetBody(body)
	return nil
}
