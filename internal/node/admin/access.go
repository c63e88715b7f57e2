package admin

import (
	"context"

	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/rules/access"
)

// Ask is a call's subject, and whether the command's settings have ums.url.
type Ask[Subject any] struct {
	Subject Subject
	AsksUMS bool
}

var (
	// ShowUser describes a user with their lists and grants.
	ShowUser = define("show_user", func(ctx context.Context, s *rules.Service, ask Ask[string]) (access.User, error) {
		return access.Of(s, ask.AsksUMS).User(ctx, ask.Subject)
	})
	// ShowLists describes one or all of an owner's lists.
	ShowLists = define("show_lists",
		func(ctx context.Context, s *rules.Service, ask Ask[access.Query]) (access.Lists, error) {
			return access.Of(s, ask.AsksUMS).Lists(ctx, ask.Subject)
		})
	// RemoveGrants takes one guest or all off a list.
	RemoveGrants = define("remove_grants",
		func(ctx context.Context, s *rules.Service, ask Ask[access.Removal]) (access.Removed, error) {
			return access.Of(s, ask.AsksUMS).Remove(ctx, operator, ask.Subject)
		})
)
