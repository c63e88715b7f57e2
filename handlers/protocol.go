package handlers

import (
	"bytes"
	"context"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/valyala/fastjson"

	"github.com/wonlycloud/ams/internal/metrics"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/util/jsontext"
	"github.com/wonlycloud/ams/jwtutil"
)

const (
	apiVersion  = "1.0"
	errorAnswer = "MSG_ERROR_RSP"
	// unknownType is the key in server.messages for a request of no known type.
	unknownType = ""
)

// header is what an answer repeats of its request.
type header struct{ answerType, seqID string }

// call is a decoded request. Its message handler reads the body, checks err, and appends the
// answer's body to out.
type call struct {
	caller rules.Caller
	body   fields
	err    error
	out    []byte

	parser   fastjson.Parser
	envelope []byte
}

var calls = sync.Pool{New: func() any { return new(call) }}

type messageType struct {
	answerType string
	handle     func(context.Context, *rules.Service, *call) error
	requests   *metrics.Requests
}

func messageTypes(registry *metrics.Registry) map[string]*messageType {
	types := map[string]*messageType{unknownType: {answerType: errorAnswer, requests: registry.Requests("unknown")}}
	for name, handle := range map[string]func(context.Context, *rules.Service, *call) error{
		"TOKEN_ADD": add, "TOKEN_DEL": del, "TOKEN_QUERY": query, "TOKEN_GET_EX": getEx,
		"ACL_SET": setACL, "ACL_QUERY": queryACL,
	} {
		types["MSG_"+name+"_REQ"] = &messageType{
			answerType: "MSG_" + name + "_RSP",
			handle:     handle,
			requests:   registry.Requests(strings.ToLower(name)),
		}
	}
	return types
}

// message answers with HTTP 200 whatever the outcome, since the app ignores the body of any other status.
func (s *server) message(c *fiber.Ctx) error {
	call, _ := calls.Get().(*call)
	call.err, call.out = nil, call.out[:0]
	kind, seqID, err := s.decode(c, call)
	if err == nil {
		err = s.dispatch(kind, call)
	}
	outcome := fault.None
	var failure *fault.Error
	if err != nil {
		failure = s.explain(err)
		outcome, call.out = failure.Kind, s.appendFailureBody(call.out[:0])
	}
	head := header{kind.answerType, seqID}
	call.envelope = appendEnvelope(call.envelope[:0], head, outcomes[outcome].code, failure, call.out)
	err = send(c, call.envelope)
	if len(c.Request().Body()) <= 4<<10 { // a parser keeps the memory of its largest input
		calls.Put(call)
	}
	kind.requests.Observe(outcome, time.Since(c.Context().Time()))
	return err
}

func (s *server) dispatch(kind *messageType, call *call) (err error) {
	defer recoverInto(&err)
	return kind.handle(context.Background(), s.service, call)
}

// body returns a request's body as it was sent. Fiber's Ctx.Body would decompress it without limit.
func body(c *fiber.Ctx) ([]byte, error) {
	if encoding := c.Request().Header.ContentEncoding(); len(encoding) > 0 &&
		!bytes.EqualFold(encoding, []byte("identity")) && !bytes.EqualFold(encoding, []byte("utf-8")) {
		return nil, fault.New(fault.BadRequest, "a compressed body is not accepted; send it without Content-Encoding")
	}
	return c.Request().Body(), nil
}

// decode reads the envelope. It returns the type and seq_id with an error too, as far as it could read them.
func (s *server) decode(c *fiber.Ctx, call *call) (kind *messageType, seqID string, err error) {
	kind = s.messages[unknownType]
	data, err := body(c)
	if err != nil {
		return kind, "", err
	}
	root, err := parseJSON(&call.parser, data)
	if err != nil {
		return kind, "", err
	}
	envelope := fields{err: &call.err}.open("the body", root, "").child("AMS")
	head := envelope.child("header")
	seqID = head.digits("seq_id")
	if known := s.messages[string(head.peek("message_type"))]; known != nil {
		kind = known
	}
	if kind.handle == nil {
		head.fail("message_type", "is missing or unknown")
	}
	if string(head.peek("api_version")) != apiVersion {
		head.fail("api_version", `must be "1.0"`)
	}
	call.body = envelope.child("body")
	call.caller = rules.Caller{
		Username: call.body.phone("username"),
		Secret:   call.body.exact("secret_key"),
		Address:  s.clientAddress(c),
	}
	if call.caller.Username == "" && !call.body.has("username") {
		call.body.fail("username", "is missing")
	}
	return kind, seqID, call.err
}

func add(ctx context.Context, s *rules.Service, c *call) error {
	attitude, share := jwtutil.Attitude(c.body.word("attitude")), listName(c.body)
	if c.err != nil {
		return c.err
	}
	token, err := s.Add(ctx, c.caller, attitude, share)
	c.out = jsontext.Object(c.out, "token", token)
	return err
}

func listName(body fields) acl.Name {
	return acl.Name{Owner: body.phone("owner"), Resource: body.exact("resource")}
}

func del(ctx context.Context, s *rules.Service, c *call) error {
	token := strings.TrimSpace(c.body.exact("token"))
	if c.err != nil {
		return c.err
	}
	return s.Delete(ctx, c.caller, token)
}

func query(ctx context.Context, s *rules.Service, c *call) error {
	token := strings.TrimSpace(c.body.exact("token"))
	if c.err != nil {
		return c.err
	}
	claims, err := s.Query(ctx, c.caller, token)
	if claims.Resource == "" {
		c.out = jsontext.Object(c.out, "username", claims.Username, "attitude", string(claims.Attitude))
	} else {
		c.out = jsontext.Object(c.out, "username", claims.Username, "attitude", string(claims.Attitude),
			"owner", claims.Owner, "resource", claims.Resource)
	}
	return err
}

func getEx(ctx context.Context, s *rules.Service, c *call) error {
	vendor, flag := c.body.word("vendor_name"), c.body.word("getflag")
	if c.err != nil {
		return c.err
	}
	token, err := s.VendorToken(ctx, c.caller, vendor, flag)
	expires := strconv.FormatInt(token.ExpireTime, 10)
	c.out = jsontext.Object(c.out, "accessToken", token.AccessToken, "expire_time", expires)
	return err
}
