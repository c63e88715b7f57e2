package testkit

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// StandIn is a loopback server in place of another company's.
type StandIn struct {
	URL   string
	Calls atomic.Int64

	instead atomic.Pointer[http.HandlerFunc]
}

// Instead makes the stand-in answer with a handler, or for nil as documented again.
func (s *StandIn) Instead(handler http.HandlerFunc) { s.instead.Store(&handler) }

func (s *StandIn) start(t testing.TB, documented http.HandlerFunc) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.Calls.Add(1)
		if handler := s.instead.Load(); handler != nil && *handler != nil {
			(*handler)(w, r)
			return
		}
		time.Sleep(20 * time.Millisecond) // long enough for concurrent callers to meet
		documented(w, r)
	}))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	s.URL = server.URL
}

// Answer is a handler with a fixed answer.
func Answer(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

// Hang is a handler that never answers.
func Hang(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

// The credentials that the ys7 stand-in knows.
const (
	AppKey    = "stand-in-key"
	AppSecret = "stand-in-vendor-secret"
)

// YS7StandIn answers as ys7's API reference says. Its tokens are "at.N" for the account and
// "ra.ID.N" for a sub-account; it knows every ID but "frozen".
type YS7StandIn struct {
	StandIn
	issued, endedUpTo atomic.Int64
	area              atomic.Pointer[string]
	now               func() time.Time
}

// YS7Refusal is the answer with a code other than 200.
func YS7Refusal(code string) string {
	return `{"code":"` + code + `","msg":"操作失败","data":null}`
}

// StartYS7 starts a stand-in whose tokens live for 7 days of the clock.
func StartYS7(t testing.TB, now func() time.Time) *YS7StandIn {
	y := &YS7StandIn{now: now}
	y.NameArea("")
	y.start(t, y.answer)
	return y
}

// NameArea makes the account an overseas one: its token comes with this areaDomain, and is
// valid at no other host.
func (y *YS7StandIn) NameArea(domain string) { y.area.Store(&domain) }

// StartArea starts a second host, and names it as the account's area.
func (y *YS7StandIn) StartArea(t testing.TB) *StandIn {
	area := &StandIn{}
	area.start(t, y.answer)
	y.NameArea(area.URL)
	return area
}

func (y *YS7StandIn) answer(w http.ResponseWriter, r *http.Request) {
	prefix, code := y.judge(r)
	if code != "" {
		fmt.Fprint(w, YS7Refusal(code))
		return
	}
	data := map[string]any{"accessToken": fmt.Sprint(prefix, y.issued.Add(1)), "expireTime": y.now().Add(7 * 24 * time.Hour).UnixMilli()}
	if area := *y.area.Load(); area != "" && prefix == "at." {
		data["areaDomain"] = area
	}
	_ = json.NewEncoder(w).Encode(map[string]any{"code": "200", "msg": "操作成功!", "data": data})
}

func (y *YS7StandIn) judge(r *http.Request) (prefix, code string) {
	switch r.URL.Path {
	case "/api/lapp/token/get":
		if r.PostFormValue("appKey") != AppKey {
			return "", "10017"
		}
		if r.PostFormValue("appSecret") != AppSecret {
			return "", "10030"
		}
		return "at.", ""
	case "/api/lapp/ram/token/get":
		n, err := strconv.ParseInt(strings.TrimPrefix(r.PostFormValue("accessToken"), "at."), 10, 64)
		area := strings.TrimSuffix(*y.area.Load(), "/")
		if err != nil || n <= y.endedUpTo.Load() || (area != "" && area != "http://"+r.Host) {
			return "", "10002"
		}
		if r.PostFormValue("accountId") == "frozen" {
			return "", "10036"
		}
		return "ra." + r.PostFormValue("accountId") + ".", ""
	}
	return "", "10001"
}

// ChangePassword ends all tokens so far.
func (y *YS7StandIn) ChangePassword() { y.endedUpTo.Store(y.issued.Load()) }

// UMSStandIn answers the check of a secret as docs/users.md describes it. It knows every user, by Secret.
type UMSStandIn struct {
	StandIn
	// Extra maps a username to further fields of the answer's body, each after a comma.
	Extra sync.Map
}

// Secret returns the secret that tests give a user.
func Secret(username string) string { return "s3cret-of-" + username[len(username)-4:] }

// StartUMS starts a stand-in.
func StartUMS(t testing.TB) *UMSStandIn {
	u := &UMSStandIn{}
	u.start(t, func(w http.ResponseWriter, r *http.Request) {
		var request struct {
			UMS struct{ Header, Body map[string]string }
		}
		err := json.NewDecoder(r.Body).Decode(&request)
		username := request.UMS.Body["username"]
		switch {
		case err != nil || len(username) != 11 || request.UMS.Header["message_type"] != "MSG_SECRET_KEY_CHECK_REQ":
			fmt.Fprint(w, `{"UMS":{"header":{"http_code":"400"}}}`)
		case request.UMS.Body["secret_key"] != Secret(username):
			fmt.Fprint(w, `{"UMS":{"header":{"http_code":"401"}}}`)
		default:
			extra, _ := u.Extra.LoadOrStore(username, "")
			fmt.Fprintf(w, `{"UMS":{"header":{"http_code":"200"},"body":{"username":%q%s}}}`, username, extra)
		}
	})
	return u
}
