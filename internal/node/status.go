package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/logging"
	"github.com/wonlycloud/ams/internal/settings/config"
)

const statusTimeout = 4 * time.Second

// Status is how the store stands.
type Status struct {
	// Store is "embedded", "PostgreSQL" or "Redis".
	Store string `json:"store"`
	// Since is when its lifetime began, and zero if that is not known.
	Since    time.Time `json:"since,omitzero"`
	Problems []Problem `json:"problems"`
}

// Problem is something that needs an operator. Its Code is for programs.
type Problem struct {
	Code   string `json:"code"`
	What   string `json:"what"`
	Remedy string `json:"remedy"`
}

func (s *Status) add(code, what, remedy string) {
	s.Problems = append(s.Problems, Problem{code, what, remedy})
}

// StatusOf looks at the store of the settings. It writes nothing to a shared one, which may be awaiting a restore.
func StatusOf(ctx context.Context, c *config.Config, log *logging.Log) Status {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	s := Status{Store: "embedded", Problems: []Problem{}}
	read := s.readEmbedded
	if c.SharedStore() {
		read = s.readShared
	}
	state, err := read(ctx, c, log)
	if err != nil {
		s.add("store_unavailable", "the store does not open: "+err.Error(), "check the store and the settings that lead to it")
		return s
	}
	if state.Since != 0 {
		s.Since = time.Unix(state.Since, 0).UTC()
	}
	if doubt := state.Doubt; doubt != (ledger.Doubt{}) {
		stamp := func(seconds int64) string { return time.Unix(seconds, 0).UTC().Format(time.RFC3339) }
		s.add("removals_in_doubt",
			fmt.Sprintf("the store may have gone back in time, and no node could vouch for it: all earlier tokens have "+
				"ended, and secrets, users and grants that were removed from %s to %s may be back", stamp(doubt.From), stamp(doubt.Until)),
			fmt.Sprintf(`repeat the changes that "ams audit --since %s" finds in the logs, then run "ams users recovered"`, stamp(doubt.From)))
	}
	if (state.Version == 0 || state.Users.Missing()) && c.UMS.URL == "" {
		s.add("users_missing", "the store has no users or has lost them, so unknown ones get 503",
			`run "ams restore" or "ams users import", or "ams users recovered" once they are stored again`)
	}
	return s
}

func (s *Status) readEmbedded(ctx context.Context, c *config.Config, log *logging.Log) (ledger.State, error) {
	client, err := Connect(ctx, c, log)
	if err != nil {
		return ledger.State{}, err
	}
	about, err := client.About(ctx)
	return about.State, errors.Join(err, client.Close())
}

func (s *Status) readShared(ctx context.Context, c *config.Config, log *logging.Log) (ledger.State, error) {
	server, options, err := serverOf(c, log)
	if s.Store = options.Name; err != nil {
		return ledger.State{}, err
	}
	defer server.Close()
	found, err := server.Peek(ctx)
	if err == nil && found.IsCopy(found.State) {
		s.add("copy", "the store was restarted, promoted or restored, and no node has written its removals back yet",
			"start the nodes, each with its data_dir")
	}
	return found.State, err
}
