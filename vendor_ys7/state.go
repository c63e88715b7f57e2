package vendor_ys7

import (
	"cmp"
	"errors"
	"time"
)

const (
	firstBackoff = time.Second
	maxBackoff   = time.Minute
)

type mode int

const (
	plain   mode = iota // any valid token
	reget               // a new one, since the app found that the last one does not work
	refresh             // a new one if the cached one expires soon
	renew               // any but the one that ys7 rejected
)

type request struct {
	mode     mode
	rejected string
	at       time.Time
}

// state is all that decides whether one account's token is fetched. Nodes share it.
type state struct {
	// Serial rises with each call, so the newer of two states has the higher one.
	Serial    int64     `json:"serial"`
	Token     Token     `json:"token"`
	FetchedAt time.Time `json:"fetched_at"`
	RefreshAt time.Time `json:"refresh_at"`
	RegetAt   time.Time `json:"reget_at"`
	RenewAt   time.Time `json:"renew_at"`
	retry
	// Area is where the account's token is valid, as ys7 named it. It is empty for a sub-account,
	// and in a state written by a node that knows no areas.
	Area string `json:"area,omitempty"`

	// nextPeek is when this node next reads the state from Shared.
	nextPeek time.Time
}

// areaToken is a token with the area domain that came with it.
type areaToken struct {
	Token
	area string
}

// retry is a back-off. Its zero value allows a call at once.
type retry struct {
	Backoff int64     `json:"backoff_ms"`
	RetryAt time.Time `json:"retry_at"`
	Problem string    `json:"problem"`
}

func (r retry) failed(err error, now time.Time) retry {
	backoff := min(max(2*time.Duration(r.Backoff)*time.Millisecond, firstBackoff), maxBackoff)
	return retry{backoff.Milliseconds(), now.Add(backoff), err.Error()}
}

var errFetch = errors.New("a call to ys7 is due")

// decide answers a request from the state alone, or returns errFetch.
func (s state) decide(r request, now time.Time, interval time.Duration) (areaToken, error) {
	enough, barred := s.Token.validAt(now), now.Before(s.RetryAt)
	switch r.mode {
	case plain:
	case refresh:
		enough = enough && now.Before(s.RefreshAt)
	case reget:
		if enough && s.FetchedAt.After(r.at) {
			break
		}
		recent := now.Before(s.RegetAt.Add(interval))
		failed := s.FetchedAt.Before(s.RegetAt)
		enough, barred = enough && recent && !failed, barred || (recent && failed)
	case renew:
		enough = enough && (s.Token.AccessToken != r.rejected || s.FetchedAt.After(r.at))
		barred = barred || now.Before(s.RenewAt.Add(interval))
	}
	switch {
	case enough:
		return areaToken{s.Token, s.Area}, nil
	case barred:
		return areaToken{}, errors.New(cmp.Or(s.Problem, "ys7 rejects the token that it has just given"))
	}
	return areaToken{}, errFetch
}

// after returns the state that a call leaves. A failure keeps the token.
func (s state) after(r request, got areaToken, err error, now time.Time) state {
	s.Serial = max(s.Serial+1, now.UnixMicro())
	if r.mode == reget {
		s.RegetAt = now
	}
	if r.mode == renew {
		s.RenewAt = now
	}
	if err != nil {
		s.retry = s.failed(err, now)
		return s
	}
	life := time.UnixMilli(got.ExpireTime).Sub(now)
	s.Token, s.Area = got.Token, got.area
	s.FetchedAt, s.RefreshAt = now, now.Add(max(life/5*4, time.Second))
	s.retry = retry{}
	return s
}

// keepFor returns the state's TTL: until its token, the reget interval and any back-off are all over.
func (s state) keepFor(now time.Time, interval time.Duration) time.Duration {
	return max(time.UnixMilli(s.Token.ExpireTime).Sub(now), interval, 2*maxBackoff)
}
