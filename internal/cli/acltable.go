package cli

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/wonlycloud/ams/internal/rules/access"
)

// printTable lines up the tab-separated cells that fill writes.
func printTable(out io.Writer, fill func(io.Writer)) error {
	buffer := bufio.NewWriter(out)
	table := tabwriter.NewWriter(buffer, 0, 0, 2, ' ', 0)
	fill(table)
	return errors.Join(table.Flush(), buffer.Flush())
}

func printUser(w io.Writer, u access.User) {
	stored := "no"
	switch {
	case u.AsksUMS && u.Stored:
		stored = "yes, but UMS checks this user and decides their fields"
	case u.AsksUMS:
		stored = "no; UMS checks this user and decides their fields"
	case u.Stored:
		stored = "yes"
	}
	fmt.Fprintf(w, "username\t%s\nstored\t%s\n", u.Username, stored)
	if u.Stored {
		fmt.Fprintf(w, "max_attitude\t%s\nys7_account_id\t%s\n", u.MaxAttitude, cmp.Or(textCell(u.YS7AccountID), "-"))
	}
	if u.Blocked != 0 {
		fmt.Fprintf(w, "blocked\tsince %s\n", timeCell(u.Blocked))
	}
	fmt.Fprintf(w, "last revoked\t%s\n", cmp.Or(timeCell(u.Revoked), "not in the last 31 days"))
	if u.Erased != 0 {
		fmt.Fprintf(w, "last erased\t%s\n", timeCell(u.Erased))
	}
	printGrants(w, "\nShared by "+u.Username, u.Owned)
	printGrants(w, "\nShared with "+u.Username, u.Granted)
}

// printGrants puts the resource last, where neither wide nor right-to-left letters can move another cell.
func printGrants(w io.Writer, title string, lists []access.List) {
	if len(lists) == 0 {
		fmt.Fprintf(w, "%s: nothing\n", title)
		return
	}
	fmt.Fprintf(w, "%s:\nOWNER\tGUEST\tSTATE\tATTITUDE\tFROM\tUNTIL\tRESOURCE\n", title)
	for _, l := range lists {
		owner, resource := l.Owner, textCell(l.Resource)
		if l.OwnerBlocked {
			owner += " (blocked)"
		}
		for _, g := range l.Grants {
			attitude := string(g.Attitude)
			if g.State == access.Active && g.Allows != g.Attitude {
				attitude = fmt.Sprintf("%s (granted %s)", g.Allows, g.Attitude)
			}
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", owner, g.Username, g.State, attitude,
				cmp.Or(timeCell(g.Start), "-"), cmp.Or(timeCell(g.Expire), "-"), resource)
		}
	}
}

func timeCell(ms int64) string {
	if ms == 0 {
		return ""
	}
	return time.UnixMilli(ms).Format(time.RFC3339)
}

// textCell quotes a user's text if it has anything that a terminal would act on or that cannot be
// seen, and spells those characters as escapes.
func textCell(text string) string {
	var b strings.Builder
	for _, r := range text {
		invisible := unicode.In(r, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
		if r == '"' || r == '\\' || !unicode.IsPrint(r) || invisible {
			quoted := strconv.QuoteToASCII(string(r))
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteRune(r)
		}
	}
	if b.String() == text && strings.TrimSpace(text) == text {
		return text
	}
	return `"` + b.String() + `"`
}
