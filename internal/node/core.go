package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/monitoring/logging"
	"github.com/wonlycloud/ams/internal/node/admin"
	"github.com/wonlycloud/ams/internal/people/acl"
	"github.com/wonlycloud/ams/internal/people/users"
	"github.com/wonlycloud/ams/internal/rules"
	"github.com/wonlycloud/ams/internal/settings/config"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/internal/store/boltstore"
	"github.com/wonlycloud/ams/internal/store/pgstore"
	"github.com/wonlycloud/ams/internal/store/redisstore"
	"github.com/wonlycloud/ams/internal/store/shared"
)

// Core is the stored data with the rules on top, and no listener.
type Core struct {
	Service *rules.Service
	Store   *store.Store
	Backend store.Backend
	// shared is the Backend again, or nil with the embedded store.
	shared *shared.Backend
}

// OpenCore opens the store of the settings. One for serving opens with a shared store out of reach.
func OpenCore(ctx context.Context, c *config.Config, log *logging.Log, now func() time.Time, serving bool) (*Core, error) {
	var core Core
	var l *ledger.Ledger
	if !c.SharedStore() {
		l = ledger.New(now, 0)
		backend, err := boltstore.Open(c.DataDir, l)
		if err != nil {
			return nil, err
		}
		core.Backend = backend
	} else {
		server, options, err := serverOf(c, log)
		if err != nil {
			return nil, err
		}
		l, options.Node = ledger.New(now, options.MaxStaleness), serving
		if core.shared, err = shared.Open(ctx, server, options, l, log); err != nil {
			return nil, err
		}
		core.Backend = core.shared
	}
	log.UsePseudonyms(l.Pseudonyms)
	core.Store = store.New(core.Backend, l)
	lists := acl.NewBook(core.Store, core.Store, l, log, now)
	core.Service = &rules.Service{
		Ledger: l, Revocations: core.Store, Lists: lists, Log: log, Now: now,
		Users: users.NewDirectory(core.Store, lists, l, log, now),
	}
	return &core, nil
}

func serverOf(c *config.Config, log *logging.Log) (shared.Server, shared.Options, error) {
	if c.Postgres.URL != "" {
		server, err := pgstore.New(c.Postgres.URL, log)
		return server, shared.Options{Name: "PostgreSQL", MaxStaleness: c.Postgres.MaxStaleness}, err
	}
	options, err := redisOptions(c)
	if err != nil {
		return nil, shared.Options{}, err
	}
	server, err := redisstore.New(options, log)
	return server, shared.Options{Name: "Redis", MaxStaleness: c.Redis.MaxStaleness}, err
}

// reach returns a client of the service that runs on the settings' data folder, or else opens
// the store. While another command has it, it waits for up to patience.
func reach(ctx context.Context, c *config.Config, log *logging.Log, now func() time.Time, serving bool, patience time.Duration) (*admin.Client, *Core, error) {
	for deadline := time.Now().Add(patience); ; {
		if !c.SharedStore() {
			if client, err := admin.Dial(ctx, c.DataDir); err == nil {
				return client, nil, nil
			}
		}
		core, err := OpenCore(ctx, c, log, now, serving)
		if !errors.Is(err, boltstore.ErrLocked) || time.Now().After(deadline) || ctx.Err() != nil {
			return nil, core, err
		}
	}
}

// Connect returns a client for the operator's commands, whether or not the service is running.
func Connect(ctx context.Context, c *config.Config, log *logging.Log) (*admin.Client, error) {
	client, core, err := reach(ctx, c, log, time.Now, false, 30*time.Second)
	if core == nil {
		return client, err
	}
	return admin.Local(core.Service, core.Backend.Close), nil
}

// ConnectStopped is Connect for a store that must not be in use. It cannot tell that of a shared one.
func ConnectStopped(ctx context.Context, c *config.Config, log *logging.Log) (*admin.Client, error) {
	core, err := OpenCore(ctx, c, log, time.Now, false)
	if err != nil {
		return nil, err
	}
	return admin.Local(core.Service, core.Backend.Close), nil
}

func openToServe(ctx context.Context, c *config.Config, log *logging.Log, now func() time.Time) (*Core, error) {
	client, core, err := reach(ctx, c, log, now, true, 3*time.Second)
	if client != nil {
		_ = client.Close()
		return nil, fmt.Errorf(`data_dir %s is in use: another "ams serve" is already running on it; stop that one, or use PostgreSQL or Redis for several nodes`, c.DataDir)
	}
	return core, err
}
