package admin

import (
	"context"
	"io"
	"log/slog"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/wonlycloud/ams/internal/backup"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/revocation"
)

const chunkSize = 2000

// place is how far a walk has come. Its cursor is empty at both ends.
type place struct {
	Cursor string
	Began  time.Time
}

type page struct {
	backup.Chunk
	Cursor string
}

var (
	userPages = define("users", func(ctx context.Context, s *rules.Service, at place) (p page, err error) {
		p.Users, p.Cursor, err = s.Users.Walk(ctx, at.Cursor)
		return p, err
	})
	listPages = define("lists", func(ctx context.Context, s *rules.Service, at place) (p page, err error) {
		p.Lists, p.Cursor, err = s.Lists.Walk(ctx, at.Cursor)
		return p, err
	})
	revocationPages = define("revocations", revocationPage)
	merge           = define("merge", mergeChunk)
	repair          = define("repair", func(ctx context.Context, s *rules.Service, _ done) (int, error) { return s.Repair(ctx) })
)

// revocationPage adds the users that changed since the walk began, because their entries make
// the copies that were read earlier void.
func revocationPage(ctx context.Context, s *rules.Service, at place) (p page, err error) {
	part, _ := strconv.Atoi(at.Cursor)
	for part = max(part, 0); part < revocation.Parts && len(p.Revocations) < chunkSize; part++ {
		p.Revocations = s.Ledger.List.AppendPart(p.Revocations, part)
	}
	if part < revocation.Parts {
		p.Cursor = strconv.Itoa(part)
	}
	for _, e := range p.Revocations {
		if e.Kind != revocation.Record || e.Epoch < at.Began.UnixMicro() {
			continue
		}
		record, err := s.Users.Lookup(ctx, e.ID)
		if err != nil {
			return p, err
		}
		if record != nil {
			p.Users = append(p.Users, *record)
		}
	}
	return p, s.Ledger.Fresh()
}

// mergeChunk counts what later changes kept out.
func mergeChunk(ctx context.Context, s *rules.Service, c backup.Chunk) (outdated backup.Counts, err error) {
	if len(c.Revocations) > 0 {
		if err := s.Revocations.Revoke(ctx, c.Revocations...); err != nil {
			return outdated, err
		}
		s.Log.Audit("revocations_restored", logging.By(operator), slog.Int("count", len(c.Revocations)))
	}
	if len(c.Users) > 0 {
		if outdated.Users, err = s.Users.Restore(ctx, operator, c.Users); err != nil {
			return outdated, err
		}
	}
	// Side by side, the lists share disk flushes.
	var group errgroup.Group
	var lists atomic.Int64
	group.SetLimit(64)
	for _, l := range c.Lists {
		group.Go(func() error {
			keptOut, err := s.Lists.Restore(ctx, l)
			if keptOut {
				lists.Add(1)
			}
			return err
		})
	}
	err = group.Wait()
	outdated.Lists = int(lists.Load())
	return outdated, err
}

func (c *Client) walk(ctx context.Context, pages Call[place, page], began time.Time, fn func(backup.Chunk) error) error {
	for at := (place{Began: began}); ; {
		p, err := pages(ctx, c, at)
		if err == nil {
			err = fn(p.Chunk)
		}
		if at.Cursor = p.Cursor; err != nil || at.Cursor == "" {
			return err
		}
	}
}

// EachUser hands all stored users to fn, in chunks. One may come twice.
func (c *Client) EachUser(ctx context.Context, fn func(backup.Chunk) error) error {
	return c.walk(ctx, userPages, time.Time{}, fn)
}

// Backup writes all stored data. The revocations come last, so whatever changes meanwhile,
// the backup never allows more than the store did when it was read.
func (c *Client) Backup(ctx context.Context, w io.Writer, now time.Time) (counts backup.Counts, err error) {
	err = backup.Write(w, now, func(write func(backup.Chunk) error) error {
		for _, pages := range []Call[place, page]{userPages, listPages, revocationPages} {
			err := c.walk(ctx, pages, now, func(chunk backup.Chunk) error {
				counts.Add(chunk)
				return write(chunk)
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return counts, err
}

// Restore merges a backup that was checked into the store, and counts what later changes kept
// out. The revocations go first, so stopping half-way revives nothing, and it can be repeated.
func (c *Client) Restore(ctx context.Context, file io.ReadSeeker) (outdated backup.Counts, err error) {
	for _, pick := range []func(backup.Chunk) backup.Chunk{
		func(all backup.Chunk) backup.Chunk { return backup.Chunk{Revocations: all.Revocations} },
		func(all backup.Chunk) backup.Chunk { return backup.Chunk{Users: all.Users, Lists: all.Lists} },
	} {
		if _, err := file.Seek(0, io.SeekStart); err != nil {
			return outdated, err
		}
		_, err := backup.Read(file, func(chunk backup.Chunk) error {
			if chunk = pick(chunk); chunk.Empty() {
				return nil
			}
			n, err := merge(ctx, c, chunk)
			outdated.Users, outdated.Lists = outdated.Users+n.Users, outdated.Lists+n.Lists
			return err
		})
		if err != nil {
			return outdated, err
		}
	}
	_, err = repair(ctx, c, done{})
	return outdated, err
}
