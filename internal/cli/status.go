package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/wonlycloud/ams/internal/node"
	"github.com/wonlycloud/ams/internal/settings/config"
)

func statusCommand() *cobra.Command {
	cmd := command("status", "Say what is wrong with the store, and fail if it needs an operator", 0, 0, func(cmd *cobra.Command, _ []string) error {
		c, err := configOfStore(cmd)
		if err != nil {
			return err
		}
		status := node.StatusOf(cmd.Context(), c, commandLog(cmd))
		err = printReply(cmd, status, printStatus)
		if err == nil && len(status.Problems) > 0 {
			err = errors.New("the store needs an operator")
		}
		return err
	})
	return withJSON(cmd)
}

func printStatus(w io.Writer, status node.Status) {
	fmt.Fprintln(w, "store:", status.Store)
	if !status.Since.IsZero() {
		fmt.Fprintln(w, "its lifetime began:", moment(status.Since))
	}
	for _, problem := range status.Problems {
		fmt.Fprintf(w, "problem: %s\n  remedy: %s\n", config.Printable(problem.What), problem.Remedy)
	}
	if len(status.Problems) == 0 {
		fmt.Fprintln(w, "ok")
	}
}
