package pgstore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/wonlycloud/ams/internal/store/shared"
)

const (
	// readOnly and timelineNow are SQL. A promotion starts a new timeline, whose number is higher.
	readOnly    = `(pg_is_in_recovery() OR current_setting('transaction_read_only') = 'on')`
	timelineNow = `CASE WHEN pg_is_in_recovery() THEN 0 ELSE ('x' || substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8))::bit(32)::bigint END`

	surveyEvery = time.Second
	// beatSlots spreads the beats of many nodes over rows, since each holds its row until the standby has answered.
	beatSlots = 64
)

var errStandby = errors.New("this server is a standby or read-only, and only the primary is sure to have all deletions")

// primaries knows the latest timeline of each cluster, and so a primary that was replaced and does not know it.
type primaries struct {
	mu     sync.Mutex
	latest map[string]int64
	// surveyed is closed once each host has had its chance to answer.
	surveyed chan struct{}
}

// place is where a server is in its cluster's history. It is zero for one that does not tell.
type place struct {
	cluster  string
	timeline int64
}

const placeKey = "place"

func (p *primaries) check(at place) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if latest := p.latest[at.cluster]; at.timeline < latest {
		return fmt.Errorf("this server is on timeline %d, and another has taken over on %d; if it is meant to be the primary again, restart the nodes", at.timeline, latest)
	}
	p.latest[at.cluster] = at.timeline
	return nil
}

func askRow(ctx context.Context, conn *pgconn.PgConn, sql string) ([][]byte, error) {
	result := conn.ExecParams(ctx, sql, nil, nil, nil, nil).Read()
	if result.Err != nil || len(result.Rows) != 1 {
		return nil, errors.Join(result.Err, errors.New("no answer to a question about the server"))
	}
	return result.Rows[0], nil
}

// examine fails unless a server is the latest primary that is known.
func (p *primaries) examine(ctx context.Context, conn *pgconn.PgConn) error {
	row, err := askRow(ctx, conn, "SELECT "+readOnly)
	if err != nil {
		return err
	}
	if string(row[0]) != "f" {
		return errStandby
	}
	var at place
	row, err = askRow(ctx, conn, "SELECT system_identifier, "+timelineNow+" FROM pg_control_system()")
	if err == nil {
		at.cluster = string(row[0])
		at.timeline, _ = strconv.ParseInt(string(row[1]), 10, 64)
	} else if codeOf(err) == "" { // some clouds close those functions, and keep old primaries away themselves
		return err
	}
	conn.CustomData()[placeKey] = at
	return p.check(at)
}

// admit is the check of each new connection, after which the next host is tried.
func (p *primaries) admit(ctx context.Context, conn *pgconn.PgConn) error {
	select {
	case <-p.surveyed:
		return p.examine(ctx, conn)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// survey keeps asking each of several hosts for its timeline, since the first that takes writes may be an old primary.
func (p *primaries) survey(ctx context.Context, config *pgconn.Config, running *sync.WaitGroup) {
	p.latest, p.surveyed = map[string]int64{}, make(chan struct{})
	var hosts []*pgconn.Config
	for _, way := range append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}}, config.Fallbacks...) {
		if i := slices.IndexFunc(hosts, func(h *pgconn.Config) bool { return h.Host == way.Host && h.Port == way.Port }); i >= 0 {
			hosts[i].Fallbacks = append(hosts[i].Fallbacks, way) // the same host with or without TLS
			continue
		}
		host := config.Copy()
		host.Host, host.Port, host.TLSConfig, host.Fallbacks, host.ValidateConnect = way.Host, way.Port, way.TLSConfig, nil, nil
		hosts = append(hosts, host)
	}
	done := sync.OnceFunc(func() { close(p.surveyed) })
	if len(hosts) == 1 {
		done()
		return
	}
	var first sync.WaitGroup
	first.Add(len(hosts))
	for _, host := range hosts {
		running.Go(func() { p.watch(ctx, host, sync.OnceFunc(first.Done)) })
	}
	time.AfterFunc(config.ConnectTimeout/2, done)
	go func() {
		first.Wait()
		done()
	}()
}

func (p *primaries) watch(ctx context.Context, host *pgconn.Config, asked func()) {
	defer asked()
	var conn *pgconn.PgConn
	for ; ctx.Err() == nil; shared.Sleep(ctx, surveyEvery) {
		attempt, cancel := context.WithTimeout(ctx, shared.Timeout)
		if conn == nil || conn.IsClosed() {
			conn, _ = pgconn.ConnectConfig(attempt, host) // a host that is away has taken over from nobody
		}
		if conn != nil {
			_ = p.examine(attempt, conn)
		}
		cancel()
		asked()
	}
	if conn != nil {
		_ = conn.Close(ctx)
	}
}

// Beat implements shared.Link. A primary that no standby has confirmed on its timeline was just
// promoted, and has nothing newer than itself.
func (s *Server) Beat(ctx context.Context) (beat shared.Beat) {
	ctx, cancel := context.WithTimeout(ctx, shared.Timeout/2)
	defer cancel()
	conn, err := s.pool.Acquire(ctx)
	if err != nil {
		return shared.Beat{Err: err}
	}
	defer conn.Release()
	var confirmed int64
	if err := conn.QueryRow(ctx, "SELECT "+runNow+", (SELECT coalesce(max(confirmed), 0) FROM ams_beats)").Scan(&beat.Run, &confirmed); err != nil {
		return shared.Beat{Err: err}
	}
	write := func(confirmed int64) error {
		_, err := conn.Exec(ctx, `INSERT INTO ams_beats AS b VALUES ($1, clock_timestamp(), $2)
			ON CONFLICT (slot) DO UPDATE SET at = excluded.at, confirmed = excluded.confirmed`, rand.N(beatSlots), confirmed)
		if err = confirmation(conn, err); err != nil {
			return fmt.Errorf("no synchronous standby confirmed a write: %w", err)
		}
		return nil
	}
	timeline := s.timeline.Load()
	if beat.Err = write(confirmed); beat.Err == nil && confirmed < timeline {
		beat.Err = write(timeline)
	}
	beat.Current = beat.Err == nil || (confirmed < timeline && timeline > 1)
	return beat
}
