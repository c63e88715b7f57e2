//go:build unix

package e2e

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3filter"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// api talks to a node. Every answer is checked against docs/openapi.yaml.
type api struct {
	tb               testing.TB
	public, internal string
	client           *http.Client
}

func newClient(t testing.TB) *http.Client {
	client := &http.Client{Timeout: 2 * Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 100}}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

type response struct {
	status int
	header http.Header
	body   string
}

// try makes a request with headers given as name, value. It is safe in any goroutine.
func (a *api) try(method, address, body string, headers ...string) (response, error) {
	req, err := http.NewRequest(method, address, strings.NewReader(body))
	if err != nil {
		return response{}, err
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	resp, err := a.client.Do(req)
	if err != nil {
		return response{}, err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	if err != nil {
		return response{}, err
	}
	route, params, unlisted := openAPI.FindRoute(req)
	if _, benchmark := a.tb.(*testing.B); !benchmark && unlisted == nil && resp.StatusCode != http.StatusNotFound {
		if err := openapi3filter.ValidateResponse(context.Background(), &openapi3filter.ResponseValidationInput{
			RequestValidationInput: &openapi3filter.RequestValidationInput{Request: req, PathParams: params, Route: route},
			Status:                 resp.StatusCode, Header: resp.Header, Body: io.NopCloser(bytes.NewReader(data)),
			Options: &openapi3filter.Options{IncludeResponseStatus: true},
		}); err != nil {
			a.tb.Errorf("%s %s does not match openapi.yaml: %v", method, req.URL.Path, err)
		}
	}
	return response{resp.StatusCode, resp.Header, string(data)}, nil
}

func (a *api) do(method, address, body string, headers ...string) response {
	a.tb.Helper()
	r, err := a.try(method, address, body, headers...)
	Must(a.tb, err)
	return r
}

func basic(name, secret string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(name+":"+secret))
}

func (a *api) asService(name, method, path, body string) response {
	a.tb.Helper()
	return a.do(method, a.internal+path, body, "Authorization", basic(name, serviceSecret))
}

func (a *api) admin(method, path, body string) {
	a.tb.Helper()
	r := a.asService("ums", method, path, body)
	Equal(a.tb, method+" "+path+": "+r.body, r.status, http.StatusOK)
}

func (a *api) putUser(username, fields string) {
	a.tb.Helper()
	a.admin(http.MethodPut, "/v1/users/"+username, "{"+fields+"}")
}

func (a *api) introspect(token string) string {
	return a.asService("doorbell", http.MethodPost, "/v1/introspect", "token="+url.QueryEscape(token)).body
}

func (a *api) auth(token, query string) response {
	a.tb.Helper()
	return a.do(http.MethodGet, a.internal+"/v1/auth?"+query, "", "Authorization", "Bearer "+token)
}

func (a *api) awaitRefusal(token, query string) {
	a.tb.Helper()
	Eventually(a.tb, "forward auth says 401", func() bool { return a.auth(token, query).status == http.StatusUnauthorized })
}

// answer is an envelope. Its code is empty where none came.
type answer struct {
	tb     testing.TB
	raw    string
	Header struct {
		Type    string `json:"message_type"`
		SeqID   string `json:"seq_id"`
		Code    string `json:"http_code"`
		Return  string `json:"return_string"`
		Message string `json:"return_message"`
	}
	Body struct {
		Token, AccessToken, Version, Cursor string
		Owned, Granted                      []struct{ Resource string }
	}
}

// The outcomes, as http_code and return_string.
const (
	ok           = "200 RETURN_SUCCESS_OK_STRING"
	invalidBody  = "400 RETURN_INVALID_BODY_STRING"
	badUsername  = "400 RETURN_UNKNOWN_USERNAME_STRING"
	needLogin    = "401 RETRUN_NEED_LOGIN_STRING"
	invalidToken = "401 RETURN_INVALID_TOKEN_STRING"
	denied       = "403 RETURN_PERMISSION_DENIED_STRING"
	kicked       = "403 RETRUN_KICKED_USER_STRING"
	gone         = "404 RETURN_TOKEN_NOT_EXISTS_STRING"
	conflict     = "409 RETURN_CONFLICT_STRING"
	tooMany      = "429 RETURN_TOO_MANY_REQUESTS_STRING"
	vendorError  = "502 RETURN_VENDOR_ERROR_STRING"
	unavailable  = "503 RETURN_SERVICE_UNAVAILABLE_STRING"
)

func (a answer) is(outcome string) bool { return a.Header.Code+" "+a.Header.Return == outcome }

// want fails the test unless the answer has the outcome, and every part in its text.
func (a answer) want(outcome string, parts ...string) answer {
	a.tb.Helper()
	if !a.is(outcome) {
		a.tb.Fatalf("got %.600s, want %s", a.raw, outcome)
	}
	Contains(a.tb, a.raw, parts...)
	return a
}

// post is safe in any goroutine.
func (a *api) post(body string, headers ...string) answer {
	r, err := a.try(http.MethodPost, a.public+"/", body, headers...)
	envelope := struct{ AMS answer }{answer{tb: a.tb, raw: r.body}}
	if err == nil && r.status == http.StatusOK {
		err = json.Unmarshal([]byte(r.body), &envelope)
	}
	if err != nil {
		envelope.AMS.raw = err.Error()
	}
	return envelope.AMS
}

func envelope(message, username, secret, fields string) string {
	return fmt.Sprintf(`{"AMS":{"header":{"api_version":"1.0","message_type":"MSG_%s_REQ","seq_id":"1"},"body":{"username":%q,"secret_key":%q%s}}}`,
		message, username, secret, strings.TrimSuffix(","+fields, ","))
}

func (a *api) send(message, username, fields string) answer {
	return a.post(envelope(message, username, Secret(username), fields))
}

func (a *api) add(username, attitude string) answer {
	return a.send("TOKEN_ADD", username, `"attitude":"`+attitude+`"`)
}

func (a *api) token(username string) string {
	a.tb.Helper()
	return a.add(username, "write").want(ok).Body.Token
}

func (a *api) query(username, token string) answer {
	return a.send("TOKEN_QUERY", username, `"token":"`+token+`"`)
}

func (a *api) del(username, token string) answer {
	return a.send("TOKEN_DEL", username, `"token":"`+token+`"`)
}

func (a *api) getEx(username, flag string) answer {
	return a.send("TOKEN_GET_EX", username, `"vendor_name":"ys7","getflag":"`+flag+`"`)
}

func grant(username, attitude string, more ...string) string {
	return "{" + strings.Join(append([]string{fmt.Sprintf(`"username":%q,"attitude":%q`, username, attitude)}, more...), ",") + "}"
}

func (a *api) set(owner, resource string, grants ...string) answer {
	return a.send("ACL_SET", owner, fmt.Sprintf(`"resource":%q,"acl":[%s]`, resource, strings.Join(grants, ",")))
}

func (a *api) addShared(guest, attitude, owner, resource string) answer {
	return a.send("TOKEN_ADD", guest, fmt.Sprintf(`"attitude":%q,"owner":%q,"resource":%q`, attitude, owner, resource))
}
