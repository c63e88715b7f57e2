//go:build unix

package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// awaitWrite waits until a deletion is acknowledged.
func (n *node) awaitWrite() {
	n.t.Helper()
	Eventually(n.t, "a write", func() bool { return n.del(alice, n.add(alice, "read").Body.Token).is(ok) })
}

func TestBaseBackupOnAnEarlierTimelineTakesThePrimarysPlace(t *testing.T) {
	t.Parallel()
	old := StartPostgres(t)
	link := StartLink(t, old.Address)
	n := startTogether(t, 1, "postgres.url: "+old.URL(link.Address), sealed)[0]
	r := n.prepareRemovals()
	backup, standby := old.Copy(), old.StartStandby(old.Address)
	standby.Ask("SELECT pg_promote()")
	switchTo := func(server *PostgresServer) {
		link.Point(server.Address)
		link.Cut(false)
	}
	switchTo(standby)
	n.awaitLog("was restarted, promoted or restored")
	n.awaitWrite()
	r.removeAll(n)

	switchTo(old) // which has run all along
	n.awaitLog("another has taken over")
	backup.Start()
	switchTo(backup)
	n.awaitWrite()
	r.hold(n)
	n.query(alice, r.live).want(ok)
}

func TestRestoreBesideRunningNodes(t *testing.T) {
	t.Parallel()
	pg := StartPostgres(t)
	n := startTogether(t, 1, "postgres.url: "+pg.URL(), sealed)[0]
	r := n.prepareRemovals()
	whole, tables := pg.Dump(), pg.Dump("--table=ams_*", "--exclude-table=ams_ys7")
	r.removeAll(n)
	for i, dump := range []string{whole, tables} {
		pg.DropDatabase()
		pg.CreateDatabase()
		Eventually(t, "the node finds it empty", func() bool { return strings.Count(n.log.String(), "left so for pg_restore") > i })
		n.awaitProblems("users_missing")
		for _, section := range []string{"pre-data", "data", "post-data"} {
			time.Sleep(300 * time.Millisecond) // for the node to look at each stage
			Must(t, pg.RestoreDump(dump, "--section="+section))
		}
		n.awaitWrite()
		r.hold(n)
		n.query(alice, r.live).want(ok)
	}
}

func TestSessionSettingsThatAMSDoesNotControl(t *testing.T) {
	t.Parallel()
	pg := StartPostgres(t, "standard_conforming_strings = off")
	pg.Ask(`CREATE SCHEMA "door's" AUTHORIZATION ams; ALTER USER ams SET search_path = "door's"`)
	url := startPgBouncer(t, pg)
	n := startTogether(t, 1, "postgres.url: "+url, sealed)[0]
	r := n.prepareRemovals()
	// This is what pg_dump does to one pooled session. While all six are held, each gets it.
	var dumps []*pgx.Conn
	for range 6 {
		conn, err := pgx.Connect(t.Context(), url+"?default_query_exec_mode=exec")
		Must(t, err)
		_, err = conn.Exec(t.Context(), "BEGIN; SELECT set_config('search_path', '', false)")
		Must(t, err)
		dumps = append(dumps, conn)
	}
	for _, conn := range dumps {
		_, err := conn.Exec(t.Context(), "COMMIT")
		Must(t, err)
		Must(t, conn.Close(t.Context()))
	}
	n.awaitWrite()
	r.removeAll(n)
	r.hold(n)
	Contains(t, n.ams("users", "list"), alice)
}

func TestTimelinesOfAnotherClusterDoNotHideAPromotion(t *testing.T) {
	t.Parallel()
	old := StartPostgres(t)
	standby := old.StartStandby(old.Address)
	settings := "postgres: {max_staleness: 3s, url: '" + old.URL(old.Address, standby.Address) + "'}"
	n := newNode(t, settings, sealed, noLimits)
	n.ams("users", "recovered")
	old.Ask("INSERT INTO ams_beats VALUES (99, now(), 2)") // as a dump brings it along
	old.Set("synchronous_standby_names", "*")
	standby.Set("synchronous_standby_names", "*")
	n.start()
	n.addUsers()
	token := n.token(alice)
	old.Kill()
	standby.Ask("SELECT pg_promote()")
	n.awaitLog("was restarted, promoted or restored")
	time.Sleep(3 * time.Second)
	n.awaitReady(http.StatusOK)
	n.query(alice, token).want(ok)
}

// startPgpool returns the URL of a Pgpool-II that sends all the reads that it may to the standby.
func startPgpool(t *testing.T, primary, standby *PostgresServer) string {
	program, dir, address := Program(t, "pgpool"), UnprivilegedDir(t), Address(t)
	portOf := func(address string) string {
		_, port, _ := net.SplitHostPort(address)
		return port
	}
	text := fmt.Sprintf(`backend_clustering_mode = 'streaming_replication'
		listen_addresses = '127.0.0.1'
		port = %s
		pcp_listen_addresses = ''
		pcp_port = %s
		socket_dir = '%[3]s'
		pcp_socket_dir = '%[3]s'
		logdir = '%[3]s'
		pid_file_name = '%[3]s/pid'
		pool_passwd = ''
		num_init_children = 12
		sr_check_user = 'postgres'
		load_balance_mode = on
		enable_shared_relcache = off
		`, portOf(address), portOf(Address(t)), dir)
	for i, server := range []*PostgresServer{primary, standby} {
		text += fmt.Sprintf("backend_hostname%d = '127.0.0.1'\nbackend_port%[1]d = %s\nbackend_weight%[1]d = %[1]d\n", i, portOf(server.Address))
	}
	Must(t, os.WriteFile(filepath.Join(dir, "pgpool.conf"), []byte(text), 0o644))
	Must(t, os.WriteFile(filepath.Join(dir, "pcp.conf"), nil, 0o644))
	pool := launch(t, Unprivileged(t, program, "-n", "-f", dir+"/pgpool.conf", "-F", dir+"/pcp.conf"))
	t.Cleanup(pool.stop) // which ends its children too
	pool.awaitLog("successfully started")
	return primary.URL(address)
}

func TestAddressThatSendsReadsToAStandby(t *testing.T) {
	t.Parallel()
	pg := StartPostgres(t)
	c := startCluster(t, 1, "postgres.url: "+pg.URL())
	direct := c.nodes[0]
	r := direct.prepareRemovals()
	standby := pg.StartStandby(pg.Address)
	n := c.join("postgres: {max_staleness: 3s, url: '" + startPgpool(t, pg, standby) + "'}")
	standby.Ask("SELECT pg_wal_replay_pause()")
	r.removeAll(direct)
	direct.putUser("13700000001", `"secret_key":"`+Secret("13700000001")+`"`)
	r.hold(n)
	n.token("13700000001")
	n.awaitWrite()
}
