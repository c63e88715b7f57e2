// Package vendor_ys7 gets access tokens from ys7 (EZVIZ) with as few calls as it can,
// since they count against a quota.
package vendor_ys7

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/wonlycloud/ams/internal/util/outbound"
	"github.com/wonlycloud/ams/internal/util/ttlcache"
)

const (
	// These timeouts end before the app's own, which is 15 s.
	flightTimeout = 8 * time.Second
	callerTimeout = 9 * time.Second

	cachedSubAccounts = 1 << 16
)

// Config configures a Client. The first three fields are needed.
type Config struct {
	BaseURL, AppKey, AppSecret string

	Shared Shared
	Logger *slog.Logger
	// Observe is told the outcome of each call to ys7.
	Observe func(err error)
	Now     func() time.Time
}

// Token is an access token. The account's own controls every camera of the account.
type Token struct {
	AccessToken string `json:"accessToken"`
	// ExpireTime is in Unix milliseconds.
	ExpireTime int64 `json:"expireTime"`
}

func (t Token) validAt(now time.Time) bool { return now.UnixMilli() < t.ExpireTime }

// Client is safe for concurrent use.
type Client struct {
	config   Config
	now      func() time.Time
	http     *http.Client
	sealer   sealer
	flights  singleflight.Group
	window   *window
	interval atomic.Int64

	areas      atomic.Pointer[[]string]
	loggedArea atomic.Value // the refused area domain that the log already has

	pauseMu sync.Mutex
	pause   pause
	// nextPausePeek, in Unix nanoseconds, is when to read Shared again after a read of the pause failed.
	nextPausePeek atomic.Int64

	mu sync.Mutex
	// The account has a cache of its own, so that sub-accounts never push it out.
	account, subAccounts *ttlcache.Cache[state]
}

// New returns a client. It makes no call until a token is asked for.
func New(config Config) (*Client, error) {
	if err := outbound.ValidateURL(config.BaseURL); err != nil {
		return nil, fmt.Errorf("ys7: BaseURL %w", err)
	}
	if config.AppKey == "" || config.AppSecret == "" {
		return nil, errors.New("ys7: AppKey and AppSecret are needed")
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	if config.Observe == nil {
		config.Observe = func(error) {}
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	sealer, err := newSealer(config)
	c := &Client{
		config: config, now: config.Now, http: outbound.NewClient(), sealer: sealer, window: newWindow(),
		account: ttlcache.New[state](1), subAccounts: ttlcache.New[state](cachedSubAccounts),
	}
	c.SetMinRegetInterval(10 * time.Second)
	c.SetAreaDomains(nil)
	return c, err
}

// SetMinRegetInterval sets the least time between two fetches that regets cause, per account.
// It is 10 s at first.
func (c *Client) SetMinRegetInterval(d time.Duration) { c.interval.Store(int64(d)) }

func (c *Client) minRegetInterval() time.Duration { return time.Duration(c.interval.Load()) }

// Token returns a sub-account's token, or for an empty accountID the account's own. It
// gives the cached one for as long as that is valid, even with ys7 down. It returns
// within 10 s, and its errors hold no secret.
func (c *Client) Token(ctx context.Context, accountID string) (Token, error) {
	got, err := c.get(ctx, accountID, request{})
	return got.Token, err
}

// Reget is Token with a new fetch, at most once in the reget interval, inside which it
// repeats that fetch's outcome. A failure leaves the cached token to Token's callers.
func (c *Client) Reget(ctx context.Context, accountID string) (Token, error) {
	got, err := c.get(ctx, accountID, request{mode: reget, at: c.now()})
	return got.Token, err
}

// Refresh renews the account's token in the background if it expires soon, as Token does.
// It returns when the cached one expires, or zero if there is none. Call it regularly, so
// that there is a valid token during an outage of ys7 even after a week without requests.
func (c *Client) Refresh(ctx context.Context) time.Time {
	s, _ := c.account.Get("")
	if s.Token.AccessToken == "" {
		return time.Time{}
	}
	c.refreshIfDue(ctx, "", s)
	return time.UnixMilli(s.Token.ExpireTime)
}

func (c *Client) cache(accountID string) *ttlcache.Cache[state] {
	if accountID == "" {
		return c.account
	}
	return c.subAccounts
}

// keep caches s unless the cached state is newer, and returns the newer of the two.
func (c *Client) keep(accountID string, s state) state {
	c.mu.Lock()
	defer c.mu.Unlock()
	old, _ := c.cache(accountID).Get(accountID)
	s.Area = cmp.Or(s.Area, old.Area) // an account stays in its area, whichever node got the token
	if old.Serial >= s.Serial {
		old.nextPeek = s.nextPeek
		s = old
	}
	c.cache(accountID).Put(accountID, s, s.keepFor(c.now(), c.minRegetInterval()))
	return s
}

func (c *Client) get(ctx context.Context, accountID string, r request) (areaToken, error) {
	s, _ := c.cache(accountID).Get(accountID)
	if c.config.Shared != nil && !c.now().Before(s.nextPeek) {
		s = c.load(ctx, accountID, peekTimeout)
	}
	var deadline <-chan time.Time
	var notCalled error
	for {
		now := c.now()
		got, err := s.decide(r, now, c.minRegetInterval())
		if err == nil && !now.Before(s.RefreshAt) {
			c.refreshIfDue(ctx, accountID, s)
		}
		if !errors.Is(err, errFetch) {
			return got, err
		}
		if err := cmp.Or(notCalled, c.knownPause().check(now)); err != nil {
			return areaToken{}, err
		}
		if deadline == nil {
			deadline = time.After(callerTimeout)
		}
		// The update may have been started for another request, so its result goes through decide again.
		select {
		case result := <-c.startUpdate(ctx, accountID, r):
			s, _ = result.Val.(state)
			notCalled = result.Err
		case <-deadline:
			return areaToken{}, errors.New("no answer in time")
		case <-ctx.Done():
			return areaToken{}, ctx.Err()
		}
	}
}

func (c *Client) refreshIfDue(ctx context.Context, accountID string, s state) {
	r := request{mode: refresh}
	if _, err := s.decide(r, c.now(), 0); errors.Is(err, errFetch) && c.knownPause().check(c.now()) == nil {
		c.startUpdate(ctx, accountID, r)
	}
}

// startUpdate starts an update of an account's state, or joins the one that is running. The update
// goes on after ctx is cancelled.
func (c *Client) startUpdate(ctx context.Context, accountID string, r request) <-chan singleflight.Result {
	return c.flights.DoChan(accountID, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flightTimeout)
		defer cancel()
		return c.update(ctx, accountID, r)
	})
}

// update calls ys7 if that is still needed. The call's result, also a failure, is in the returned
// state. It returns an error only if the call was withheld.
func (c *Client) update(ctx context.Context, accountID string, r request) (state, error) {
	s, _ := c.cache(accountID).Get(accountID)
	locked := false
	if c.config.Shared != nil {
		unlock, err := c.config.Shared.Lock(ctx, c.sealer.prefix+accountID, flightTimeout)
		if locked = err == nil; locked {
			defer unlock()
			s = c.load(ctx, accountID, longTimeout)
		}
	}
	if _, err := s.decide(r, c.now(), c.minRegetInterval()); !errors.Is(err, errFetch) {
		return s, nil
	}
	got, err := c.fetch(ctx, accountID)
	if errors.As(err, &withheld{}) {
		return s, err
	}
	if err != nil {
		c.config.Logger.Error("ys7 gave no token", "error", err, "sub_account", accountID)
	}
	s = c.keep(accountID, s.after(r, got, err, c.now()))
	if locked {
		c.write(ctx, c.sealer.prefix+accountID, s, s.keepFor(c.now(), c.minRegetInterval()))
	}
	return s, nil
}
