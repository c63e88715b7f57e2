package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/wonlycloud/ams/internal/node"
	"github.com/wonlycloud/ams/internal/node/status"
)

func statusCommand() *cobra.Command {
	return withJSON(command("status", "Show what is running and what is wrong, and fail if it needs an operator", 0, 0, showStatus))
}

func showStatus(cmd *cobra.Command, _ []string) error {
	// Settings that cannot be read might lead to the wrong store. A file that they name is only one more problem.
	if _, err := configOfStore(cmd); err != nil {
		return err
	}
	settings, settingsErr := loadSettings(cmd)
	found := node.StatusOf(cmd.Context(), settings, settingsErr, commandLog(cmd))
	if err := printReply(cmd, found, status.Print); err != nil {
		return err
	}
	if len(found.Problems) > 0 {
		return errors.New("something needs an operator")
	}
	return nil
}
