package admin

import (
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"time"

	"github.com/wonlycloud/ams/internal/backup"
	"github.com/wonlycloud/ams/internal/users"
	"github.com/wonlycloud/ams/jwtutil"
)

// Client calls an Admin. Its first methods do what Admin's of the same name do.
type Client struct {
	rpc     *rpc.Client
	release func() error
}

func call[Reply, Args any](c *Client, method string, args Args) (reply Reply, err error) {
	err = c.rpc.Call("Admin."+method, args, &reply)
	if _, answered := errors.AsType[rpc.ServerError](err); err != nil && !answered {
		err = fmt.Errorf("the service stopped during the command; run it again: %w", err)
	}
	return reply, err
}

// Close ends the connection.
func (c *Client) Close() error {
	_ = c.rpc.Close() // every call has had its answer
	return c.release()
}

// PutUsers stores users.
func (c *Client) PutUsers(inputs []users.Input, dryRun bool) (users.Tally, error) {
	return call[users.Tally](c, "PutUsers", Put{inputs, dryRun})
}

// EraseUser erases a user, and reports whether they were stored.
func (c *Client) EraseUser(username string) (bool, error) {
	return call[bool](c, "EraseUser", username)
}

// RevokeUser revokes all of a user's tokens.
func (c *Client) RevokeUser(username string) error {
	_, err := call[struct{}](c, "RevokeUser", username)
	return err
}

// RevokeToken revokes the token with these claims.
func (c *Client) RevokeToken(claims jwtutil.Claims) error {
	_, err := call[struct{}](c, "RevokeToken", claims)
	return err
}

// Revoked reports whether the token with these claims is revoked.
func (c *Client) Revoked(claims jwtutil.Claims) (bool, error) {
	return call[bool](c, "Revoked", claims)
}

func pages(next func(cursor string) (Page, error), fn func(backup.Chunk) error) error {
	for cursor := ""; ; {
		page, err := next(cursor)
		if err == nil {
			err = fn(page.Chunk)
		}
		if cursor = page.Cursor; err != nil || cursor == "" {
			return err
		}
	}
}

// EachUser hands all stored users to fn, in chunks. One may come twice.
func (c *Client) EachUser(fn func(backup.Chunk) error) error {
	return pages(func(cursor string) (Page, error) { return call[Page](c, "Users", cursor) }, fn)
}

// Backup writes all stored data. The revocations come last, so whatever changes meanwhile,
// the backup never allows more than the store did when it was read.
func (c *Client) Backup(w io.Writer, now time.Time) (counts backup.Counts, err error) {
	err = backup.Write(w, now, func(write func(backup.Chunk) error) error {
		add := func(chunk backup.Chunk) error {
			counts.Add(chunk)
			return write(chunk)
		}
		if err := c.EachUser(add); err != nil {
			return err
		}
		if err := pages(func(cursor string) (Page, error) { return call[Page](c, "Lists", cursor) }, add); err != nil {
			return err
		}
		return pages(func(cursor string) (Page, error) { return call[Page](c, "Revocations", Since{cursor, now}) }, add)
	})
	return counts, err
}

// Restore merges a backup that was checked into the store, and counts what later changes kept
// out. The revocations go first, so stopping half-way revives nothing, and it can be repeated.
func (c *Client) Restore(file io.ReadSeeker) (outdated backup.Counts, err error) {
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
			n, err := call[backup.Counts](c, "Merge", chunk)
			outdated.Users, outdated.Lists = outdated.Users+n.Users, outdated.Lists+n.Lists
			return err
		})
		if err != nil {
			return outdated, err
		}
	}
	_, err = call[struct{}](c, "Repair", struct{}{})
	return outdated, err
}
