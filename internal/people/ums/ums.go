// Package ums checks credentials by asking the user service.
package ums

import (
	"context"
	"crypto/x509"
	"errors"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/protocol/fault"
	"github.com/wonlycloud/ams/internal/util/outbound"
	"github.com/wonlycloud/ams/internal/util/ttlcache"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

// cacheSize is the maximum number of entries in each of the client's caches.
const cacheSize = 1 << 17

// Options configure a Client. All but Roots are needed, though CacheTTL may be zero.
type Options struct {
	URL      string
	Timeout  time.Duration
	CacheTTL time.Duration
	// Roots are trusted in place of the system's authorities.
	Roots *x509.CertPool

	Ledger *ledger.Ledger
	// Users and Lists revoke a user's tokens and limit their lists when UMS lowers their max_attitude.
	Users *users.StoredUsers
	Lists users.Lists
	// Observe is told the result of each call: "ok", "refused" or "error".
	Observe func(result string)
}

// Client is a users.Source.
type Client struct {
	options Options
	http    *http.Client
	salt    []byte
	seq     atomic.Uint64
	flights singleflight.Group
	// valid caches UMS's answers for right secrets, and validAt the epoch of each user's latest such answer.
	valid   *ttlcache.Cache[users.Identity]
	validAt *ttlcache.Cache[int64]
	// ceilings is the max_attitude that UMS last gave for each user.
	ceilings *ttlcache.Cache[jwtutil.Attitude]
}

// New returns a client with an empty cache.
func New(options Options) *Client {
	return &Client{
		options: options, http: outbound.NewClientTrusting(options.Roots), salt: users.NewSalt(),
		valid: ttlcache.New[users.Identity](cacheSize), validAt: ttlcache.New[int64](cacheSize),
		ceilings: ttlcache.New[jwtutil.Attitude](cacheSize),
	}
}

// cacheKey contains a salted hash of the secret, so that neither the cache nor a lookup's timing reveals a secret.
func (c *Client) cacheKey(username, secret string) string {
	sum := users.Digest(c.salt, secret)
	return username + string(sum[:])
}

// Recall implements users.Source.
func (c *Client) Recall(username, secret string) (id users.Identity, right, known bool) {
	epoch := c.options.Ledger.List.Epoch(revocation.User, username)
	if last, ok := c.validAt.Get(username); !ok || last < epoch {
		return users.Identity{}, false, false
	}
	if id, ok := c.valid.Get(c.cacheKey(username, secret)); ok && id.Epoch >= epoch {
		return id, true, true
	}
	return users.Identity{}, false, true
}

// Authenticate implements users.Source. Concurrent checks of the same credentials share one
// call, unless the user was revoked between them.
func (c *Client) Authenticate(ctx context.Context, username, secret string) (users.Identity, error) {
	epoch, key := c.options.Ledger.List.Epoch(revocation.User, username), c.cacheKey(username, secret)
	result, err, _ := c.flights.Do(key+strconv.FormatInt(epoch, 10), func() (any, error) {
		if id, right, _ := c.Recall(username, secret); right {
			return id, nil
		}
		id, err := c.ask(context.WithoutCancel(ctx), username, secret)
		if err == nil {
			c.valid.Put(key, id, c.options.CacheTTL)
			c.validAt.Put(username, id.Epoch, c.options.CacheTTL)
		}
		return id, err
	})
	id, _ := result.(users.Identity)
	return id, err
}

// Ceiling implements users.Source. UMS answers only to a user's own secret, so an
// owner's limit is kept with their lists instead.
func (c *Client) Ceiling(context.Context, string) (jwtutil.Attitude, error) {
	return jwtutil.Write, nil
}

func (c *Client) ask(ctx context.Context, username, secret string) (users.Identity, error) {
	epoch := c.options.Ledger.List.Epoch(revocation.User, username)
	profile, err := c.call(ctx, username, secret)
	switch {
	case errors.Is(err, users.ErrNeedLogin):
		c.options.Observe("refused")
		return users.Identity{}, fault.Because("ums_refused", err)
	case err != nil:
		c.options.Observe("error")
		return users.Identity{}, fault.Wrap(fault.Unavailable, "the user service (UMS) is out of reach", err)
	}
	c.options.Observe("ok")

	last, known := c.ceilings.Get(username)
	lowered := known && !profile.MaxAttitude.Allows(last)
	id := users.Identity{Username: username, Profile: profile, Epoch: epoch}
	if last != profile.MaxAttitude {
		err := c.options.Lists.Cap(ctx, username, profile.MaxAttitude)
		if err != nil && profile.MaxAttitude == jwtutil.Write {
			return id, nil // lists whose limit stays too low let nobody in, and the next answer tries again
		}
		if err != nil {
			return users.Identity{}, err
		}
	} else if profile.MaxAttitude != jwtutil.Write {
		// A service may have made a list for this owner since. After a failure the next answer tries again.
		_ = c.options.Lists.Cap(ctx, username, profile.MaxAttitude)
	}
	if lowered {
		if err := c.options.Users.Revoke(ctx, "ums", username); err != nil {
			return users.Identity{}, err
		}
	}
	c.ceilings.Put(username, profile.MaxAttitude, revocation.MaxTTL)
	if lowered {
		// Only an answer given after that revocation may carry the new epoch.
		return c.ask(ctx, username, secret)
	}
	return id, nil
}
