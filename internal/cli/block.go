package cli

import (
	"github.com/spf13/cobra"

	"github.com/wonlycloud/ams/internal/node/admin"
)

// onStore makes a call on a store that must exist.
func onStore[Args, Reply any](cmd *cobra.Command, call admin.Call[Args, Reply], args Args) (reply Reply, err error) {
	c, err := configOfStore(cmd)
	if err != nil {
		return reply, err
	}
	return callStore(cmd, c, call, args)
}

func blockUser(cmd *cobra.Command, args []string) error {
	username := usernameOf(args[0])
	warning, err := onStore(cmd, admin.BlockUser, username)
	if err != nil {
		return err
	}
	if warning != "" {
		note(cmd, "warning: %s", warning)
	}
	say(cmd, "blocked %s and ended their tokens; a ys7 token that they already have stays valid", username)
	return nil
}

func unblockUser(cmd *cobra.Command, args []string) error {
	username := usernameOf(args[0])
	wasBlocked, err := onStore(cmd, admin.UnblockUser, username)
	switch {
	case err != nil:
	case wasBlocked:
		say(cmd, "unblocked %s; their present secret works again", username)
	default:
		say(cmd, "%s is not blocked", username)
	}
	return err
}
