package vendor_ys7

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/util/outbound"
)

const (
	callTimeout    = 6 * time.Second
	maxAnswerBytes = 64 << 10
)

// refusal is a code other than 200. ys7's own msg is left out: it can echo a parameter.
type refusal string

const tokenExpired refusal = "10002"

var meanings = map[refusal]string{
	"10001":      "a parameter is wrong",
	tokenExpired: "the account's token has expired",
	"10005":      "ys7.app_key is frozen",
	"10007":      "the quota of calls is used up",
	"10013":      "ys7.app_key may not make this call",
	"10017":      "ys7.app_key is unknown",
	"10029":      "calls are too frequent",
	"10030":      "ys7.app_secret is wrong",
	"10031":      "the sub-account is refused",
	"10032":      "the sub-account is refused",
	"10035":      "the sub-account is refused",
	"10036":      "the sub-account is refused",
	"49999":      "a data error at ys7",
}

func (r refusal) Error() string {
	return fmt.Sprintf("code %.8s: %s", string(r), cmp.Or(meanings[r], "not a documented code"))
}

// platformWide reports whether the error of one account's call would meet every other's too.
// Anything but an answer with a code counts as an outage.
func platformWide(err error, accountID string) bool {
	code, refused := errors.AsType[refusal](err)
	switch code {
	case "10005", "10007", "10013", "10017", "10029":
		return true
	case "10030":
		// Only the account's call holds the secret, and its cached token may still serve the rest.
		return accountID != ""
	}
	return err != nil && !refused && !errors.As(err, &badToken{})
}

// badToken is an answer with code 200 and no token that can be used.
type badToken struct{ error }

// fetch gets a new token from ys7. A sub-account's failure is never made up for with the
// account's token.
func (c *Client) fetch(ctx context.Context, accountID string) (grant, error) {
	if accountID == "" {
		got, err := c.call(ctx, "", c.config.BaseURL, "/api/lapp/token/get", url.Values{"appKey": {c.config.AppKey}, "appSecret": {c.config.AppSecret}})
		got.area = cmp.Or(got.area, c.baseOrigin())
		return got, err
	}
	// The account's token is read inside the window, so that those who wait get a renewed one.
	if err := c.window.enter(ctx); err != nil {
		return grant{}, err
	}
	got, err := c.fetchSubAccount(ctx, accountID)
	c.window.leave(!platformWide(err, accountID) && !errors.Is(err, tokenExpired))
	return grant{Token: got.Token}, err
}

func (c *Client) fetchSubAccount(ctx context.Context, accountID string) (grant, error) {
	want := request{}
	for {
		var got grant
		account, err := c.get(ctx, "", want)
		if err != nil {
			err = fmt.Errorf("the account's own token: %w", err)
		} else {
			got, err = c.callArea(ctx, account, accountID)
		}
		expired := errors.Is(err, tokenExpired)
		if expired && want.mode != renew {
			want = request{mode: renew, rejected: account.AccessToken, at: c.now()}
			continue
		}
		unrenewed := want.mode == renew && account.AccessToken == ""
		if (expired || unrenewed) && ctx.Err() == nil && !errors.As(err, &withheld{}) {
			c.updatePause(ctx, accountID, err) // every sub-account would send the same dead token
		}
		return got, err
	}
}

func (c *Client) callArea(ctx context.Context, account grant, accountID string) (grant, error) {
	base, err := c.areaURL(account)
	if err != nil {
		return grant{}, err
	}
	return c.call(ctx, accountID, base, "/api/lapp/ram/token/get", url.Values{"accessToken": {account.AccessToken}, "accountId": {accountID}})
}

// call posts unless calls are paused, and lets the outcome start or end a pause.
func (c *Client) call(ctx context.Context, accountID, base, path string, form url.Values) (grant, error) {
	if err := c.loadPause(ctx).check(c.now()); err != nil {
		return grant{}, err
	}
	got, err := c.post(ctx, strings.TrimRight(base, "/")+path, form)
	switch {
	case err != nil && ctx.Err() != nil: // the time went on waiting, so ys7 had less than its due
	case platformWide(err, accountID):
		c.updatePause(ctx, accountID, err)
	case !errors.Is(err, tokenExpired):
		c.updatePause(ctx, accountID, nil)
	}
	return got, err
}

func (c *Client) post(ctx context.Context, address string, form url.Values) (got grant, err error) {
	defer func() { c.config.Observe(err) }()
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, strings.NewReader(form.Encode()))
	if err != nil {
		return grant{}, errors.New("the base URL is not a URL")
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Close = true // calls are days apart, and one on a dead connection could not be repeated
	resp, err := outbound.Do(c.http, req, maxAnswerBytes)
	if err != nil {
		return grant{}, err
	}
	if resp.Status != http.StatusOK {
		return grant{}, resp.StatusError()
	}
	return parseAnswer(resp.Body, c.now())
}

func parseAnswer(body []byte, now time.Time) (grant, error) {
	var answer struct {
		Code json.Number     `json:"code"`
		Data json.RawMessage `json:"data"`
	}
	var data struct {
		AccessToken string      `json:"accessToken"`
		ExpireTime  json.Number `json:"expireTime"`
		AreaDomain  any         `json:"areaDomain"` // one that is no text does not spoil the token
	}
	switch {
	case len(body) == 0:
		return grant{}, errors.New("the answer is empty")
	case json.Unmarshal(body, &answer) != nil || answer.Code == "":
		return grant{}, errors.New("the answer is not JSON with a code")
	case answer.Code != "200":
		return grant{}, refusal(answer.Code)
	case json.Unmarshal(answer.Data, &data) != nil || data.AccessToken == "":
		return grant{}, badToken{errors.New("the answer has no accessToken")}
	}
	expires, _ := data.ExpireTime.Int64()
	token := Token{data.AccessToken, expires}
	if !token.validAt(now) {
		return grant{}, badToken{fmt.Errorf("the answer's expireTime %d is not in the future", expires)}
	}
	area, _ := data.AreaDomain.(string)
	return grant{token, area}, nil
}
