// Package admin carries out the operator's commands on stored data.
//
// Only one process can have the embedded store open, so commands are remote calls: over a
// socket in the data folder to a running service, or else over a pipe within the command's
// own process. Either way the same code runs.
package admin

import (
	"context"
	"log/slog"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/wonlycloud/ams/internal/backup"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/users"
	"github.com/wonlycloud/ams/jwtutil"
	"github.com/wonlycloud/ams/revocation"
)

const (
	operator  = "operator"
	chunkSize = 2000
)

// Admin has the methods that net/rpc serves.
type Admin struct{ service *rules.Service }

// Put asks for users to be stored.
type Put struct {
	Inputs []users.Input
	DryRun bool
}

// PutUsers stores users.
func (a *Admin) PutUsers(put Put, tally *users.Tally) (err error) {
	*tally, err = a.service.Users.Put(context.Background(), operator, put.Inputs, put.DryRun)
	return err
}

// EraseUser erases a user, and reports whether they were stored.
func (a *Admin) EraseUser(username string, stored *bool) (err error) {
	*stored, err = a.service.Users.Erase(context.Background(), operator, username)
	return err
}

// RevokeUser revokes all of a user's tokens.
func (a *Admin) RevokeUser(username string, _ *struct{}) error {
	return a.service.Users.Revoke(context.Background(), operator, username)
}

// RevokeToken revokes the token with these claims.
func (a *Admin) RevokeToken(claims jwtutil.Claims, _ *struct{}) error {
	return a.service.Revoke(context.Background(), operator, claims)
}

// Revoked reports whether the token with these claims is revoked.
func (a *Admin) Revoked(claims jwtutil.Claims, revoked *bool) error {
	*revoked = claims.RevokedIn(&a.service.Ledger.List)
	return a.service.Ledger.Fresh()
}

// Page is a chunk of stored data and the cursor of the rest, which is empty at both ends.
type Page struct {
	backup.Chunk
	Cursor string
}

// Users returns a page of users.
func (a *Admin) Users(cursor string, page *Page) (err error) {
	page.Users, page.Cursor, err = a.service.Users.Walk(context.Background(), cursor)
	return err
}

// Lists returns a page of access lists.
func (a *Admin) Lists(cursor string, page *Page) (err error) {
	page.Lists, page.Cursor, err = a.service.Lists.Walk(context.Background(), cursor)
	return err
}

// Since asks for a page of revocations, for a backup that began at a time.
type Since struct {
	Cursor string
	Began  time.Time
}

// Revocations returns a page of entries. It adds the users that changed since the backup
// began, because those entries make their earlier copies void.
func (a *Admin) Revocations(since Since, page *Page) (err error) {
	part, _ := strconv.Atoi(since.Cursor)
	for part = max(part, 0); part < revocation.Parts && len(page.Revocations) < chunkSize; part++ {
		page.Revocations = a.service.Ledger.List.AppendPart(page.Revocations, part)
	}
	if part < revocation.Parts {
		page.Cursor = strconv.Itoa(part)
	}
	for _, e := range page.Revocations {
		if e.Kind != revocation.Record || e.Epoch < since.Began.UnixMicro() {
			continue
		}
		record, err := a.service.Users.Lookup(context.Background(), e.ID)
		if err != nil {
			return err
		}
		if record != nil {
			page.Users = append(page.Users, *record)
		}
	}
	return a.service.Ledger.Fresh()
}

// Merge adds a chunk of a backup to the store, and counts what later changes kept out.
func (a *Admin) Merge(c backup.Chunk, outdated *backup.Counts) (err error) {
	ctx := context.Background()
	if len(c.Revocations) > 0 {
		if err := a.service.Revocations.Revoke(ctx, c.Revocations...); err != nil {
			return err
		}
		a.service.Log.Audit("revocations_restored", logging.By(operator), slog.Int("count", len(c.Revocations)))
	}
	if len(c.Users) > 0 {
		if outdated.Users, err = a.service.Users.Restore(ctx, operator, c.Users); err != nil {
			return err
		}
	}
	// Side by side, the lists share disk flushes.
	var group errgroup.Group
	var kept atomic.Int64
	group.SetLimit(64)
	for _, l := range c.Lists {
		group.Go(func() error {
			keptOut, err := a.service.Lists.Restore(ctx, l)
			if keptOut {
				kept.Add(1)
			}
			return err
		})
	}
	err = group.Wait()
	outdated.Lists = int(kept.Load())
	return err
}

// Repair removes the stored users and grants that the revocations make void.
func (a *Admin) Repair(_ struct{}, _ *struct{}) error {
	_, err := a.service.Repair(context.Background())
	return err
}
