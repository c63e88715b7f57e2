package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/wonlycloud/ams/internal/admin"
	"github.com/wonlycloud/ams/internal/atomicfile"
	"github.com/wonlycloud/ams/internal/backup"
	"github.com/wonlycloud/ams/revocation"
)

func backupCommand() *cobra.Command {
	return command("backup FILE", "Save the users, lists and revocations; keys and settings are not included", 1, 1, func(cmd *cobra.Command, args []string) error {
		c, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		if noStore(c) {
			return errNoStore(c)
		}
		if args[0] == "-" {
			return errors.New("a backup goes to a file, not to standard output")
		}
		if holdsOtherData(args[0]) {
			return fmt.Errorf("%s exists and is not a backup, so it is not replaced", args[0])
		}
		var counts backup.Counts
		err = withStore(cmd, c, func(client *admin.Client) error {
			return atomicfile.Replace(args[0], func(f *os.File) (err error) {
				counts, err = client.Backup(cmd.Context(), f, time.Now())
				return errors.Join(err, f.Chmod(0o600))
			})
		})
		if err == nil {
			say(cmd, "saved %s (%s)", args[0], counts)
		}
		return err
	})
}

func holdsOtherData(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return err == nil
	}
	f, err := os.Open(path)
	if err != nil {
		return true
	}
	defer f.Close()
	start, _ := io.ReadAll(io.LimitReader(f, int64(len(backup.Magic))))
	return len(start) > 0 && string(start) != backup.Magic
}

func restoreCommand() *cobra.Command {
	return command("restore FILE", "Merge a backup into the store; later changes and all deletions stay", 1, 1, func(cmd *cobra.Command, args []string) error {
		c, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		file, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		var counts, outdated backup.Counts
		created, err := backup.Read(file, func(chunk backup.Chunk) error {
			counts.Add(chunk)
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: nothing was restored: %w", args[0], err)
		}
		err = withStore(cmd, c, func(client *admin.Client) (err error) {
			if _, err := admin.BeginBatches(cmd.Context(), client, counts.Users); err != nil {
				return err
			}
			if outdated, err = client.Restore(cmd.Context(), file); err != nil {
				err = fmt.Errorf("the restore is unfinished, and safe to run again: %w", err)
			}
			return err
		})
		if err != nil {
			return err
		}
		say(cmd, "restored the backup of %s (%s)", moment(created), counts)
		if outdated != (backup.Counts{}) {
			say(cmd, "left as they are, since they were changed or removed after the backup: users: %d, lists: %d", outdated.Users, outdated.Lists)
		}
		note(cmd, `note: if the store was lost after %s, so were the deletions since then; "ams keys rotate --revoke-current" ends those tokens`, moment(created))
		if time.Since(created) > revocation.MaxTTL {
			note(cmd, "warning: the store remembers removals for 30 days and this backup is older, so users and grants that were removed may be back")
		}
		return nil
	})
}
