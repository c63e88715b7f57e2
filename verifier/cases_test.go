package verifier

import (
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"testing"
	"time"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

const casesFile = "../sdk/testdata/cases.json"

var update = flag.Bool("update", false, "write the shared cases anew")

// sharedCase is described in sdk/testdata/README.md.
type sharedCase struct {
	Name         string      `json:"name"`
	Now          int64       `json:"now"`
	Leeway       int64       `json:"leeway"`
	Keys         string      `json:"keys,omitempty"`
	Pages        []string    `json:"pages,omitempty"`
	Token        string      `json:"token"`
	Need         caseNeed    `json:"need"`
	Door         *caseDoor   `json:"door,omitempty"`
	Verdict      string      `json:"verdict"`
	ReturnString string      `json:"return_string,omitempty"`
	Claims       *caseClaims `json:"claims,omitempty"`
}

type caseNeed struct {
	Attitude string `json:"attitude,omitempty"`
	Resource string `json:"resource,omitempty"`
	Owner    string `json:"owner,omitempty"`
	Plain    string `json:"plain,omitempty"`
}

// caseDoor has nil for what a look-up did not find.
type caseDoor struct {
	Lock  *string `json:"lock"`
	Owner *string `json:"owner"`
}

func (d caseDoor) need() Need {
	return DoorNeed(*cmp.Or(d.Lock, new(string)), *cmp.Or(d.Owner, new(string)))
}

type caseClaims struct {
	Username string `json:"username"`
	Attitude string `json:"attitude"`
	Owner    string `json:"owner,omitempty"`
	Resource string `json:"resource,omitempty"`
}

// follow serves the pages, and returns a verifier that has read them all or has failed on one.
func (c sharedCase) follow(t *testing.T, config Config) *Verifier {
	feed := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if n, _ := strconv.Atoi(r.FormValue("cursor")); n < len(c.Pages) {
			_, _ = io.WriteString(w, c.Pages[n])
		}
	}))
	t.Cleanup(feed.Close)
	v, err := Follow(feed.URL, "service", "secret", config)
	Must(t, err)
	t.Cleanup(v.Close)
	Eventually(t, "the pages end", func() bool { return v.link.status.Load().problem != nil })
	return v
}

func TestSharedCases(t *testing.T) {
	if *update {
		data, err := json.MarshalIndent(makeCases(t), "", " ")
		Must(t, errors.Join(err, os.WriteFile(casesFile, append(data, '\n'), 0o644)))
	}
	data, err := os.ReadFile(casesFile)
	Must(t, err)
	var cases []sharedCase
	Must(t, json.Unmarshal(data, &cases))
	Equal(t, "cases in the file", len(cases), len(makeCases(t)))
	verdicts := map[string]error{
		"ok":          nil,
		"invalid":     ErrInvalid,
		"unknown_key": ErrUnknownKey,
		"expired":     ErrExpired,
		"revoked":     ErrRevoked,
		"forbidden":   ErrForbidden,
		"stale":       ErrStale,
	}
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			config := Config{
				Issuer: "https://ams.example", Audience: "ams", Leeway: time.Duration(c.Leeway) * time.Second,
				Now: func() time.Time { return time.Unix(c.Now, 0) }, Logger: slog.New(slog.DiscardHandler),
			}
			v, err := FromKeys([]byte(c.Keys), config)
			if c.Pages != nil {
				v = c.follow(t, config)
			} else if Equal(t, "the keys are refused", err != nil, c.Verdict == "bad_keys"); err != nil {
				return
			}
			need := Need{
				Resource: c.Need.Resource, Owner: c.Need.Owner,
				AllowPlain: c.Need.Plain == "allow", PlainRead: c.Need.Plain == "read",
			}
			Must(t, json.Unmarshal([]byte(strconv.Quote(c.Need.Attitude)), &need.Attitude))
			if c.Door != nil {
				need = c.Door.need()
			}
			claims, err := v.Verify(t.Context(), c.Token, need)
			if !errors.Is(err, verdicts[c.Verdict]) || errors.Is(err, ErrUnknownKey) != (c.Verdict == "unknown_key") {
				t.Fatalf("got %v, want %s", err, c.Verdict)
			}
			Equal(t, "return string", ReturnString(err), c.ReturnString)
			if err == nil {
				got := caseClaims{claims.Username, string(claims.Attitude), claims.Owner, claims.Resource}
				Equal(t, "claims", got, *c.Claims)
			}
		})
	}
}
