package verifier

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/wonlycloud/ams/internal/ledger/sweep"
	"github.com/wonlycloud/ams/internal/util/outbound"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

const (
	// jwksPoll lets a dropped key stop verifying within a second.
	jwksPoll       = 750 * time.Millisecond
	longPoll       = 20 * time.Second
	requestTimeout = 5 * time.Second
	maxAnswerBytes = 32 << 20
	// After maxIdlePages that came at once and had no entry, as from nodes that disagree, each request waits for idlePause.
	maxIdlePages = 5
	idlePause    = 50 * time.Millisecond
)

func newRemote(address string, config Config) (*Verifier, error) {
	if err := outbound.ValidateURL(address); err != nil {
		return nil, fmt.Errorf("verifier: the address of AMS %w", err)
	}
	if config.HTTPClient == nil {
		config.HTTPClient = outbound.NewClient()
	}
	return newVerifier(config)
}

func (v *Verifier) get(ctx context.Context, address string, wait time.Duration, prepare func(*http.Request)) (outbound.Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, wait+requestTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return outbound.Answer{}, errors.New("the address of AMS is not a URL")
	}
	prepare(req)
	return outbound.Do(v.config.HTTPClient, req, maxAnswerBytes)
}

func (v *Verifier) setKeys(jwks []byte) error {
	keys, err := jwtutil.ParseJWKS(jwks)
	if err == nil {
		v.keys.Store(&keys)
		v.watches.review(nil, true)
	}
	return err
}

// FromJWKS returns a verifier that keeps its keys current from AMS's
// /.well-known/jwks.json. It learns of rotations, and of no deletion. It starts in the
// background: see WaitReady.
func FromJWKS(jwksURL string, config Config) (*Verifier, error) {
	v, err := newRemote(jwksURL, config)
	if err != nil {
		return nil, err
	}
	etag, first := "", true
	v.link = startLink(v.config, time.Time{}, func(ctx context.Context, urgent bool) (bool, error) {
		if !urgent && !first {
			if err := sleep(ctx, jwksPoll); err != nil {
				return false, err
			}
		}
		first = false
		answer, err := v.get(ctx, jwksURL, 0, func(req *http.Request) {
			if etag != "" {
				req.Header.Set("If-None-Match", etag)
			}
		})
		switch {
		case err != nil:
			return false, err
		case answer.Status == http.StatusNotModified && etag != "":
			return true, nil
		case answer.Status != http.StatusOK:
			return false, fmt.Errorf("the JWKS has HTTP status %d", answer.Status)
		}
		if err := v.setKeys(answer.Body); err != nil {
			return false, err
		}
		etag = answer.Header.Get("ETag")
		return true, nil
	})
	return v, nil
}

// Follow returns a verifier that follows the feed of AMS's internal listener, as a service
// with the role verify. It learns of deletions and rotations as they happen. It starts in
// the background: see WaitReady.
func Follow(internalURL, service, secret string, config Config) (*Verifier, error) {
	if service == "" || secret == "" {
		return nil, errors.New("verifier: the feed needs a service's name and secret")
	}
	v, err := newRemote(internalURL, config)
	if err != nil {
		return nil, err
	}
	v.checker.Revoked = new(revocation.List)
	feed, cursor, current := strings.TrimRight(internalURL, "/")+"/v1/revocations?", "", false
	idle, jobs := 0, []func(context.Context){v.pruneRegularly}
	var savedAt time.Time
	if config.StateFile != "" {
		upstream, _ := url.Parse(strings.TrimRight(internalURL, "/")) // which newRemote has checked
		source := stateSource{Upstream: upstream.Redacted(), Issuer: config.Issuer, Audience: config.Audience}
		v.saved = &stateFile{Path: config.StateFile, Source: source, List: v.checker.Revoked, Log: v.config.Logger}
		if savedAt, err = v.saved.Open(v.config.Now(), v.config.MaxStaleness, v.setKeys); err != nil {
			return nil, fmt.Errorf("verifier: the state file: %w", err)
		}
		jobs = append(jobs, v.saved.Keep)
	}
	v.link = startLink(v.config, savedAt, func(ctx context.Context, urgent bool) (bool, error) {
		wait := min(longPoll, v.config.MaxStaleness/3)
		if urgent || !current {
			wait = 0
		}
		if idle >= maxIdlePages {
			if err := sleep(ctx, idlePause); err != nil {
				return false, err
			}
		}
		asked := time.Now()
		query := url.Values{"cursor": {cursor}, "wait": {wait.String()}}
		answer, err := v.get(ctx, feed+query.Encode(), wait, func(req *http.Request) { req.SetBasicAuth(service, secret) })
		if err != nil {
			return false, err
		}
		page, err := v.merge(answer)
		if err != nil {
			return false, err
		}
		cursor, current = page.Cursor, page.Current
		if idle++; len(page.Entries) > 0 || time.Since(asked) > idlePause {
			idle = 0
		}
		return current, nil
	}, jobs...)
	return v, nil
}

// merge takes in a page of the feed. Nothing is ever removed for a page's sake, so a node
// that has lost an entry cannot make a follower forget it.
func (v *Verifier) merge(answer outbound.Answer) (page revocation.Page, err error) {
	if answer.Status == http.StatusUnauthorized || answer.Status == http.StatusForbidden {
		return page, errRefused
	}
	if answer.Status == http.StatusNotFound {
		return page, errors.New("there is no feed at this address; use that of AMS's internal_listen")
	}
	if answer.Status != http.StatusOK {
		return page, fmt.Errorf("the feed has HTTP status %d", answer.Status)
	}
	err = json.Unmarshal(answer.Body, &page)
	switch {
	case page.Version > revocation.FeedVersion:
		return page, fmt.Errorf("the feed has version %d, which is newer than this verifier; upgrade it", page.Version)
	case err != nil:
		return page, fmt.Errorf("the feed is malformed: %w", err)
	case page.Version < 1 || page.Cursor == "" || page.Entries == nil ||
		slices.ContainsFunc(page.Entries, func(e revocation.Entry) bool { return e.Kind == 0 || e.ID == "" }):
		return page, errors.New("the answer is not a page of the feed")
	}
	var news stateNews
	if v.saved != nil {
		news.Entries = slices.DeleteFunc(slices.Clone(page.Entries), v.checker.Revoked.Covers)
	}
	v.checker.Revoked.Add(page.Entries...)
	old := v.checker.Revoked.Scope()
	rescoped := page.Scope != nil && (old == nil || old.Since != page.Scope.Since || old.Pruned != page.Scope.Pruned || !slices.Equal(old.Stores, page.Scope.Stores))
	if rescoped {
		v.checker.Revoked.SetScope(*page.Scope)
		news.Scope = page.Scope
	}
	v.watches.review(page.Entries, rescoped)
	if page.Keys != nil {
		if err = v.setKeys(page.Keys); err == nil {
			news.Keys = page.Keys
		}
	}
	if v.saved != nil {
		var synced time.Time
		if page.Current && err == nil {
			synced = v.config.Now()
		}
		v.saved.Record(news, synced)
	}
	return page, err
}

func (v *Verifier) pruneRegularly(ctx context.Context) {
	for sleep(ctx, sweep.Every) == nil {
		v.prune(ctx)
	}
}

// prune drops no more than AMS has, so that a step of this machine's clock loses no entry.
func (v *Verifier) prune(ctx context.Context) {
	until := v.config.Now()
	if scope := v.checker.Revoked.Scope(); scope != nil && scope.Pruned < until.Unix() {
		until = time.Unix(scope.Pruned, 0)
	}
	_ = sweep.List(ctx, v.checker.Revoked, until, func([]revocation.Entry) error { return nil })
}
