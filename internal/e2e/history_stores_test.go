//go:build unix

package e2e

import (
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"syscall"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// trialStore is a store, and what can happen to it.
type trialStore struct {
	// address is that of the present server. It and settings are nil for the embedded store.
	address  func() string
	settings func(address string) string
	// Each of faults takes the backup that it needs, at a time when all is well.
	faults []func() storeFault
}

func (s trialStore) embedded() bool { return s.address == nil }

// embeddedStore is lost whenever its node loses the data_dir, so it needs no fault of its own for that.
func (tr *trial) embeddedStore() trialStore {
	none := func() storeFault { return storeFault{sameStore: true} }
	return trialStore{faults: []func() storeFault{tr.restoreOverLiveData, none}}
}

// asOperator runs a command until it succeeds. With a shared store it runs on a machine of its own.
func (tr *trial) asOperator(args ...string) {
	n := tr.members[0].node
	if tr.store.embedded() {
		tr.members[0].send(syscall.SIGCONT) // the command needs the node's answer
	} else {
		n = newNode(tr.t)
		n.binary, n.issuer = tr.binary, historyIssuer
		tr.configure(n, tr.store.settings(tr.store.address()))
	}
	// A restore takes longer as the history grows.
	tr.await("ams "+args[0]+" succeeds", func() error { return tr.runCommand(n, 10*Patience, args...) })
}

// restoreOverLiveData is no loss, since "ams restore" undoes no removal that the store has.
func (tr *trial) restoreOverLiveData() storeFault {
	file := filepath.Join(tr.t.TempDir(), "backup")
	_, name := tr.backUp("backup", false, func() { tr.asOperator("backup", file) })
	restore := faultStep{"ams restore of " + name, func() { tr.asOperator("restore", file) }}
	return storeFault{steps: []faultStep{restore}, sameStore: true}
}

// emptied empties the store, after which the operator restores a backup or does without.
func (tr *trial) emptied(restore bool, empty faultStep) storeFault {
	steps := tr.losing(&storeLoss{evident: true}, empty)
	if restore {
		return storeFault{steps: append(steps, tr.restoreOverLiveData().steps...), empties: true}
	}
	// If no node remembers the store, this is a new installation, and the backups are of another.
	discard := faultStep{"the operator gives up the backups", func() { tr.prepared = nil }}
	return storeFault{steps: append(steps, discard), empties: true}
}

type postgresFaults struct {
	*trial
	server *PostgresServer
}

// A killed process loses nothing that it has written, so the trial can do without fsync.
var quickPostgres = []string{"fsync = off", "shared_buffers = 16MB"}

func (tr *trial) postgresStore() trialStore {
	p := &postgresFaults{tr, StartPostgres(tr.t, quickPostgres...)}
	return trialStore{
		address: func() string { return p.server.Address },
		settings: func(address string) string {
			return fmt.Sprintf("postgres: {max_staleness: %s, url: '%s'}", historyStaleness, p.server.URL(address))
		},
		faults: []func() storeFault{
			p.crash, p.failover, p.synchronousFailover, p.dumpIntoNewServer, p.dumpInPlace, p.baseBackup,
			p.pointInTime, p.emptied, tr.restoreOverLiveData,
		},
	}
}

// takeOver calls next when the new server is due, since an earlier step may be what starts it.
func (p *postgresFaults) takeOver(stopFirst bool, next func() *PostgresServer) []faultStep {
	if stopFirst {
		return p.trial.takeOver(true, func() { p.server.Discard() }, func() { p.server = next() })
	}
	var old *PostgresServer
	return p.trial.takeOver(false, func() { old.Discard() }, func() { old, p.server = p.server, next() })
}

func (p *postgresFaults) crash() storeFault {
	return storeFault{sameStore: true, steps: []faultStep{
		{"PostgreSQL is killed", func() { p.server.Kill() }},
		{"PostgreSQL starts", func() { p.server.Start() }},
	}}
}

func promoted(standby *PostgresServer) *PostgresServer {
	standby.Ask("SELECT pg_promote()")
	return standby
}

func (p *postgresFaults) failover() storeFault {
	var standby *PostgresServer
	l, setUp := p.replication(func(link string) { standby = p.server.StartStandby(link) })
	steps := p.takeOver(p.oneIn(2), func() *PostgresServer { return promoted(standby) })
	return storeFault{setUp: setUp, steps: p.losing(l, steps...)}
}

// replication returns the loss that a failover will be, and steps that start a standby which may lag.
func (tr *trial) replication(start func(link string)) (*storeLoss, []faultStep) {
	var link *Link
	l := &storeLoss{copied: period{to: never}, evident: true}
	steps := []faultStep{{"a standby starts, to be promoted as the new server", func() {
		l.copied.from, link = tr.now(), StartLink(tr.t, tr.store.address())
		start(link.Address)
	}}}
	if tr.oneIn(3) {
		return l, steps
	}
	return l, append(steps, faultStep{"the standby falls behind", func() {
		link.Cut(true)
		l.copied.to = tr.now()
	}})
}

// synchronousFailover is no loss.
func (p *postgresFaults) synchronousFailover() storeFault {
	var standby *PostgresServer
	setUp := faultStep{"a synchronous standby starts, to be promoted as the new server", func() {
		standby = p.server.StartStandby(p.server.Address)
		p.server.Set("synchronous_standby_names", "*")
		Eventually(p.t, "the standby is synchronous", func() bool {
			return p.server.Ask("SELECT sync_state FROM pg_stat_replication WHERE state = 'streaming'") == "sync"
		})
		p.server.Ask("COMMENT ON DATABASE ams IS 'a write, which waits until the standby has all earlier ones'")
	}}
	steps := p.takeOver(true, func() *PostgresServer { return promoted(standby) })
	return storeFault{setUp: []faultStep{setUp}, steps: steps}
}

// goBack returns a fault in which a server that was started from a backup takes over.
func (p *postgresFaults) goBack(l *storeLoss, text string, start func() *PostgresServer) storeFault {
	var next *PostgresServer
	return storeFault{
		setUp: []faultStep{{text, func() { next = start() }}},
		steps: p.losing(l, p.takeOver(!p.oneIn(3), func() *PostgresServer { return next })...),
	}
}

func (p *postgresFaults) dumpIntoNewServer() storeFault {
	var file string
	l, name := p.backUp("dump", true, func() { file = p.server.Dump() })
	return p.goBack(l, "a new server gets "+name, func() *PostgresServer {
		next := StartPostgres(p.t, quickPostgres...)
		Must(p.t, next.RestoreDump(file))
		return next
	})
}

func (p *postgresFaults) baseBackup() storeFault {
	var backup *PostgresServer
	l, name := p.backUp("base backup", false, func() { backup = p.server.Copy() })
	return p.goBack(l, "a new server starts from "+name, func() *PostgresServer {
		backup.Start()
		return backup
	})
}

func (p *postgresFaults) pointInTime() storeFault {
	var backup *PostgresServer
	l, name := p.backUp("base backup", true, func() { backup = p.server.Copy() })
	return p.goBack(l, "a new server recovers "+name+" on a new timeline", func() *PostgresServer {
		backup.Recover()
		return backup
	})
}

func (p *postgresFaults) recreate() {
	p.server.DropDatabase()
	p.server.CreateDatabase()
}

func (p *postgresFaults) dumpInPlace() storeFault {
	var file string
	l, name := p.backUp("dump", true, func() { file = p.server.Dump() })
	return storeFault{steps: p.losing(l, faultStep{"dropdb, createdb and pg_restore of " + name, func() {
		// A node that is starting makes the tables in an empty database, as at a first installation.
		var starting []*member
		for _, m := range p.nodeMembers() {
			if !m.isDown() && !p.wasReady(m) {
				p.note(m.name + " is still starting, so the operator stops it meanwhile")
				p.stop(m, syscall.SIGKILL)
				starting = append(starting, m)
			}
		}
		p.recreate()
		if err := p.server.RestoreDump(file); err != nil {
			p.abort(fmt.Sprintf("%.600s", err))
		}
		for _, m := range starting {
			p.start(m)
		}
	}})}
}

func (p *postgresFaults) emptied() storeFault {
	if p.oneIn(2) {
		return p.trial.emptied(true, faultStep{"dropdb and createdb", p.recreate})
	}
	return p.trial.emptied(p.oneIn(2), faultStep{"the tables are dropped", func() {
		// The drop can deadlock with a node's write, and may be the one that PostgreSQL cancels.
		conn := p.server.Connect()
		p.await("the tables are dropped", func() error {
			_, err := conn.Exec(p.t.Context(), "DROP OWNED BY ams")
			return err
		})
		Must(p.t, conn.Close(p.t.Context()))
	}})
}

type redisFaults struct {
	*trial
	server *RedisServer
}

func (tr *trial) redisStore() trialStore {
	r := &redisFaults{trial: tr}
	r.server = r.newServer()
	return trialStore{
		address: func() string { return r.server.Address },
		settings: func(address string) string {
			return fmt.Sprintf("redis: {max_staleness: %s, url: 'redis://%s'}", historyStaleness, address)
		},
		faults: []func() storeFault{
			r.crash, r.failover, r.snapshotIntoNewServer, r.snapshotInPlace, r.flush, tr.restoreOverLiveData,
		},
	}
}

func (r *redisFaults) newServer() *RedisServer {
	return StartRedis(r.t, "appendonly yes", "appendfsync always")
}

// awaitInfo waits until a server's INFO has all the lines.
func (r *redisFaults) awaitInfo(server *RedisServer, lines ...string) {
	for _, line := range lines {
		Eventually(r.t, "Redis says "+line, func() bool {
			return strings.Contains(server.Client.Info(r.t.Context()).Val(), "\n"+line)
		})
	}
}

func (r *redisFaults) takeOver(next func() *RedisServer) []faultStep {
	if r.oneIn(2) {
		return r.trial.takeOver(true, func() { r.server.Kill() }, func() { r.server = next() })
	}
	var old *RedisServer
	return r.trial.takeOver(false, func() { old.Kill() }, func() { old, r.server = r.server, next() })
}

func (r *redisFaults) crash() storeFault {
	return storeFault{steps: []faultStep{
		{"Redis is killed", func() { r.server.Kill() }},
		{"Redis starts", func() { r.server.Start() }},
	}}
}

func (r *redisFaults) failover() storeFault {
	var replica *RedisServer
	l, setUp := r.replication(func(link string) {
		replica = r.newServer()
		host, port, _ := net.SplitHostPort(link)
		Must(r.t, replica.Client.Do(r.t.Context(), "replicaof", host, port).Err())
		// Until it has rewritten its append-only file, a crash would be a further loss.
		r.awaitInfo(replica, "master_link_status:up", "aof_rewrite_scheduled:0", "aof_rewrite_in_progress:0")
	})
	return storeFault{setUp: setUp, steps: r.losing(l, r.takeOver(func() *RedisServer {
		Must(r.t, replica.Client.Do(r.t.Context(), "replicaof", "no", "one").Err())
		return replica
	})...)}
}

func (r *redisFaults) snapshotIntoNewServer() storeFault {
	var snapshot []byte
	var next *RedisServer
	l, name := r.backUp("snapshot", true, func() { snapshot = r.server.Snapshot() })
	setUp := faultStep{"a new server starts from " + name, func() {
		next = r.newServer()
		next.Restore(snapshot)
	}}
	return storeFault{setUp: []faultStep{setUp}, steps: r.losing(l, r.takeOver(func() *RedisServer { return next })...)}
}

func (r *redisFaults) snapshotInPlace() storeFault {
	var snapshot []byte
	l, name := r.backUp("snapshot", true, func() { snapshot = r.server.Snapshot() })
	restore := faultStep{"Redis restarts from " + name, func() { r.server.Restore(snapshot) }}
	return storeFault{steps: r.losing(l, restore)}
}

func (r *redisFaults) flush() storeFault {
	flush := faultStep{"FLUSHALL", func() { Must(r.t, r.server.Client.FlushAll(r.t.Context()).Err()) }}
	return r.emptied(r.oneIn(2), flush)
}
