package cli

import (
	"crypto/rand"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/wonlycloud/ams/internal/admin"
	"github.com/wonlycloud/ams/internal/backup"
	"github.com/wonlycloud/ams/internal/config"
	"github.com/wonlycloud/ams/internal/textfile"
	"github.com/wonlycloud/ams/internal/usercsv"
	"github.com/wonlycloud/ams/internal/users"
)

const importChunk = 2000

func usersCommand() *cobra.Command {
	return group("users", "Manage the stored users", addUserCommand(), importCommand(),
		command("list", "Print the stored users as CSV, without secrets", 0, 0, listUsers),
		command("remove PHONE", "Erase a user with their tokens, lists and grants", 1, 1, removeUser),
		command("recovered", "Declare that a store which lost its users has them again, so that unknown ones get 401", 0, 0, usersRecovered))
}

func usersRecovered(cmd *cobra.Command, _ []string) error {
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	if noStore(c) {
		return errNoStore(c)
	}
	if err = withStore(cmd, c, func(client *admin.Client) error { return client.Recovered(cmd.Context()) }); err == nil {
		say(cmd, "users who are not stored are told to log in")
	}
	return err
}

func noteUMS(cmd *cobra.Command, c *config.Config) {
	if c.UMS.URL != "" {
		note(cmd, "warning: stored users cannot sign in while ums.url is set")
	}
}

// readLine reads a secret from standard input, without echo on a terminal.
func readLine(cmd *cobra.Command, prompt string) (string, error) {
	if fd := int(os.Stdin.Fd()); term.IsTerminal(fd) {
		fmt.Fprint(cmd.ErrOrStderr(), prompt+": ")
		defer note(cmd, "")
		line, err := term.ReadPassword(fd)
		return string(line), err
	}
	data, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), 64<<10))
	if err != nil {
		return "", err
	}
	line, err := textfile.Line(data)
	if err != nil {
		return "", fmt.Errorf("standard input: %w", err)
	}
	return line, nil
}

func addUserCommand() *cobra.Command {
	var fromStdin, keep bool
	cmd := command("add PHONE", "Store or change a user, and print the secret once if it is made here", 1, 1, func(cmd *cobra.Command, args []string) error {
		c, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		given := func(name string) *string {
			if flag := cmd.Flag(name); flag.Changed {
				return new(flag.Value.String())
			}
			return nil
		}
		in := users.Input{Username: strings.TrimSpace(args[0]), MaxAttitude: given("max-attitude"), YS7AccountID: given("ys7-account-id")}
		secret := rand.Text()
		if fromStdin {
			if secret, err = readLine(cmd, "secret_key"); err != nil {
				return err
			}
		}
		if !keep {
			in.Secret = &secret
		}
		if keep && in.MaxAttitude == nil && in.YS7AccountID == nil {
			return errors.New("nothing to change: --keep-secret needs --max-attitude or --ys7-account-id")
		}
		if secret == "" {
			return errors.New("standard input is empty, and should hold the secret_key")
		}
		if err := in.Validate(); err != nil {
			return err
		}
		noteUMS(cmd, c)
		tally, err := once(cmd, c, admin.PutUsers, admin.Put{Inputs: []users.Input{in}})
		if err != nil {
			return err
		}
		if tally.Changed > 0 {
			note(cmd, "changed an existing user; a new secret or a lower max_attitude revokes their tokens")
		}
		if !fromStdin && !keep {
			note(cmd, "stored; this secret_key is not shown again:")
			say(cmd, "%s", secret)
		}
		return nil
	})
	cmd.Flags().BoolVar(&fromStdin, "secret-stdin", false, "read the secret from standard input")
	cmd.Flags().BoolVar(&keep, "keep-secret", false, "change an existing user's other fields only")
	cmd.Flags().String("max-attitude", "", "read or write; a new user gets write")
	cmd.Flags().String("ys7-account-id", "", "the `id` of the user's ys7 sub-account")
	cmd.MarkFlagsMutuallyExclusive("secret-stdin", "keep-secret")
	choices(cmd, "max-attitude", "read", "write")
	return cmd
}

func importCommand() *cobra.Command {
	var dryRun bool
	cmd := command("import FILE.csv", "Store the users of a table, or none if it has a bad row", 1, 1, func(cmd *cobra.Command, args []string) error {
		c, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		// The table is most of the heap and stays to the end, so the usual headroom would double it.
		debug.SetGCPercent(25)
		data, err := os.ReadFile(args[0])
		if err != nil {
			return err
		}
		table, err := usercsv.Parse(data)
		if err != nil {
			return fmt.Errorf("%s: nothing was imported: %w", args[0], err)
		}
		debug.FreeOSMemory()
		for _, text := range table.Notes {
			note(cmd, "note: %s", text)
		}
		noteUMS(cmd, c)
		tally := users.Tally{Added: table.Len()}
		if !dryRun || !noStore(c) {
			err = withStore(cmd, c, func(client *admin.Client) (err error) {
				tally, err = importTable(cmd, client, table, dryRun)
				return err
			})
		}
		if err != nil {
			return err
		}
		verb := "imported"
		if dryRun {
			verb = "dry run, nothing stored: would import"
		}
		say(cmd, "%s %d users: %d added, %d changed, %d unchanged", verb, table.Len(), tally.Added, tally.Changed, tally.Unchanged)
		return nil
	})
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "check the file and count the changes, and store nothing")
	return cmd
}

func importTable(cmd *cobra.Command, client *admin.Client, table *usercsv.Table, dryRun bool) (total users.Tally, err error) {
	if !dryRun {
		if _, err := admin.BeginBatches(cmd.Context(), client, table.Len()); err != nil {
			return total, err
		}
	}
	progress := term.IsTerminal(int(os.Stderr.Fd()))
	for from := 0; from < table.Len(); from += importChunk {
		to := min(from+importChunk, table.Len())
		tally, err := admin.PutUsers(cmd.Context(), client, admin.Put{Inputs: table.Inputs(from, to), DryRun: dryRun})
		if err != nil {
			return total, fmt.Errorf("stopped after %d of %d users; the same import is safe to run again: %w", from, table.Len(), err)
		}
		if total = total.Add(tally); progress {
			fmt.Fprintf(cmd.ErrOrStderr(), "%d of %d users (%d%%)\r", to, table.Len(), to*100/table.Len())
		}
	}
	if progress {
		note(cmd, "")
	}
	if dryRun {
		return total, nil
	}
	return total, client.Recovered(cmd.Context())
}

func listUsers(cmd *cobra.Command, _ []string) error {
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	var rows [][3]string
	if !noStore(c) {
		err = withStore(cmd, c, func(client *admin.Client) error {
			return client.EachUser(cmd.Context(), func(chunk backup.Chunk) error {
				for _, u := range chunk.Users {
					rows = append(rows, [3]string{u.Username, string(u.MaxAttitude), asText(u.YS7AccountID)})
				}
				return nil
			})
		})
	}
	if err != nil {
		return err
	}
	slices.SortFunc(rows, func(a, b [3]string) int { return strings.Compare(a[0], b[0]) })
	out := csv.NewWriter(cmd.OutOrStdout())
	_ = out.Write([]string{"username", "max_attitude", "ys7_account_id"})
	for _, row := range slices.Compact(rows) {
		_ = out.Write(row[:])
	}
	out.Flush()
	return out.Error()
}

// asText keeps a spreadsheet from running a cell as a formula.
func asText(cell string) string {
	if strings.IndexAny(cell, "=+-@") == 0 {
		return "'" + cell
	}
	return cell
}

func removeUser(cmd *cobra.Command, args []string) error {
	username := strings.TrimSpace(args[0])
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	stored, err := once(cmd, c, admin.EraseUser, username)
	if err != nil {
		return err
	}
	if !stored && c.UMS.URL == "" {
		return fmt.Errorf("no such user is stored: %s; any tokens, lists and grants of that number are ended all the same", username)
	}
	say(cmd, "removed %s with their tokens, lists and grants", username)
	return nil
}
