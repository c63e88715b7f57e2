package pgstore

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/wonlycloud/ams/internal/ledger"
	"github.com/wonlycloud/ams/internal/store"
	"github.com/wonlycloud/ams/internal/store/shared"
	"github.com/wonlycloud/ams/internal/util/randid"
)

const (
	format = 1
	// schemaLock is the advisory lock under which one of several nodes makes the tables.
	schemaLock     = 0x616d73
	undefinedTable = "42P01"
	// pooledPoll is how often a node asks where it cannot be notified.
	pooledPoll = 50 * time.Millisecond

	// runNow is SQL for the ID of a shared.Run: a server loses writes only by a restart, or by a restore of its tables.
	runNow = `pg_postmaster_start_time()::text || ' ' || 'ams_changes'::regclass::oid`
	// replicatedNow is SQL for whether commits wait for a standby.
	replicatedNow = `(current_setting('synchronous_standby_names') <> '' AND current_setting('synchronous_commit') NOT IN ('off', 'local'))`
	itemColumns   = `seq, mark, entries, lists, state`
)

//go:embed schema.sql
var schema string

var errFormat = errors.New("the tables in PostgreSQL have a format that only a newer AMS reads; upgrade AMS")

// follower is the connection on which the log is read.
type follower struct {
	conn      *pgx.Conn
	opened    time.Time
	listening bool
	notified  bool
	// socket is for closing it from another goroutine.
	socket  atomic.Pointer[net.Conn]
	dropped atomic.Bool
}

func (f *follower) drop() {
	f.dropped.Store(true)
	if socket := f.socket.Swap(nil); socket != nil {
		_ = (*socket).Close()
	}
}

// connected returns the follower's connection, and whether it is new.
func (s *Server) connected(ctx context.Context) (conn *pgx.Conn, fresh bool, err error) {
	f := &s.follower
	if f.conn != nil && !f.dropped.Load() && time.Since(f.opened) < shared.ConnectionLife {
		return f.conn, false, nil
	}
	if f.conn != nil {
		_ = f.conn.Close(ctx)
	}
	config := s.config.ConnConfig.Copy()
	config.OnNotification = func(*pgconn.PgConn, *pgconn.Notification) { f.notified = true }
	if f.conn, err = pgx.ConnectConfig(ctx, config); err != nil {
		return nil, false, err
	}
	f.opened = time.Now()
	f.socket.Store(new(f.conn.PgConn().Conn()))
	f.dropped.Store(false)
	// A pooler makes up the process id, and would leave LISTEN on a connection that others use.
	err = f.conn.QueryRow(ctx, "SELECT pg_backend_pid()::bigint = $1", int64(f.conn.PgConn().PID())).Scan(&f.listening)
	if err == nil && f.listening {
		_, err = f.conn.Exec(ctx, "LISTEN ams")
	}
	return f.conn, true, err
}

// await returns once there may be a new item.
func (s *Server) await(ctx context.Context, block time.Duration) error {
	f := &s.follower
	if !f.listening {
		select {
		case <-s.written:
		case <-ctx.Done():
		case <-time.After(min(block, pooledPoll)):
		}
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, block)
	defer cancel()
	if !f.notified {
		if err := f.conn.PgConn().WaitForNotification(ctx); ctx.Err() == nil {
			return err
		}
	}
	return nil
}

func scanItem(row pgx.CollectableRow) (item shared.Item, err error) {
	var seq, mark int64
	var entries, state []byte
	if err := row.Scan(&seq, &mark, &entries, &item.Lists, &state); err != nil {
		return item, err
	}
	item.ID, item.Mark = strconv.FormatInt(seq, 10), ledger.Mark(mark)
	err = item.Decode(string(entries), string(state))
	return item, err
}

func seqOf(item shared.Item) int64 {
	seq, _ := strconv.ParseInt(item.ID, 10, 64)
	return seq
}

// Read implements shared.Log.
func (s *Server) Read(ctx context.Context, after shared.Item, block time.Duration) (news shared.News, err error) {
	conn, fresh, err := s.connected(ctx)
	if err == nil && !fresh && block > 0 {
		err = s.await(ctx, block)
	}
	if err != nil {
		return news, err
	}
	s.follower.notified = false
	at, _ := conn.PgConn().CustomData()[placeKey].(place)
	timeline := "0"
	if at.cluster != "" {
		timeline = timelineNow // a pooler may have moved to another server
	}
	var batch pgx.Batch
	var standby bool
	batch.Queue("SELECT "+itemColumns+" FROM ams_changes WHERE seq > $1 ORDER BY seq LIMIT $2", seqOf(after), shared.ReadSize).Query(func(rows pgx.Rows) (err error) {
		news.Items, err = pgx.CollectRows(rows, scanItem)
		return err
	})
	batch.Queue("SELECT format = $1 AND EXISTS (SELECT FROM ams_changes WHERE seq = $2 AND mark = $3), origin, seq, "+
		runNow+", "+readOnly+", "+timeline+", "+replicatedNow+", ("+peersNow+"), clock_timestamp() FROM ams_head",
		format, seqOf(after), int64(after.Mark)).QueryRow(func(row pgx.Row) error {
		return row.Scan(&news.Intact, &news.Origin, &news.Run.Offset, &news.Run.ID, &standby, &at.timeline, &news.Replicated, &news.Peers, &news.Now)
	})
	switch err = conn.SendBatch(ctx, &batch).Close(); {
	case errors.Is(err, pgx.ErrNoRows), codeOf(err) == undefinedTable:
		return shared.News{}, nil
	case err != nil:
		return news, err
	case standby:
		return news, errStandby
	}
	for i, item := range news.Items {
		news.Intact = news.Intact && seqOf(item) == seqOf(after)+int64(i)+1
	}
	s.timeline.Store(at.timeline)
	return news, s.primaries.check(at)
}

// Has implements shared.Log.
func (s *Server) Has(ctx context.Context, item shared.Item) (has bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, shared.Timeout)
	defer cancel()
	err = s.pool.QueryRow(ctx, "SELECT EXISTS (SELECT FROM ams_changes WHERE seq = $1 AND mark = $2)", seqOf(item), int64(item.Mark)).Scan(&has)
	return has, err
}

// Open implements shared.Log.
func (s *Server) Open(ctx context.Context, fresh func(time.Time) (empty, used ledger.State)) (found shared.Opened, err error) {
	ctx, cancel := context.WithTimeout(ctx, 3*shared.Timeout)
	defer cancel()
	conn, _, err := s.connected(ctx)
	if err != nil {
		return found, err
	}
	var now time.Time
	if err := conn.QueryRow(ctx, "SELECT clock_timestamp()").Scan(&now); err != nil {
		return found, err
	}
	empty, _ := fresh(now)
	if err = checkFormat(ctx, conn); errors.Is(err, pgx.ErrNoRows) || codeOf(err) == undefinedTable {
		if err = pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error { return create(ctx, tx, empty) }); err != nil {
			return found, fmt.Errorf("making the tables: %w", err)
		}
		err = checkFormat(ctx, conn)
	}
	if err != nil {
		return found, err
	}
	var mark int64
	var entries, state []byte
	err = conn.QueryRow(ctx, "SELECT origin, seq, mark, entries, value, "+runNow+" FROM ams_head JOIN ams_changes USING (seq) JOIN ams_values ON kind = $1 AND key = $2",
		string(store.Meta), []byte(store.StateKey)).Scan(&found.Origin, &found.Run.Offset, &mark, &entries, &state, &found.Run.ID)
	if errors.Is(err, pgx.ErrNoRows) {
		return found, errors.New("some of the tables have lost rows; drop all ams_ tables and restore a backup")
	}
	if err != nil {
		return found, err
	}
	found.Last = shared.Item{ID: strconv.FormatInt(found.Run.Offset, 10), Mark: ledger.Mark(mark)}
	if found.State, err = store.DecodeState(state); err == nil {
		err = found.Last.Decode(string(entries), "")
	}
	return found, err
}

func checkFormat(ctx context.Context, conn *pgx.Conn) error {
	var stored int
	err := conn.QueryRow(ctx, "SELECT format FROM ams_head").Scan(&stored)
	if err == nil && stored != format {
		return errFormat
	}
	return err
}

// create makes the tables unless another node has, and begins a lifetime in them.
func create(ctx context.Context, tx pgx.Tx, empty ledger.State) error {
	_, err := tx.Exec(ctx, fmt.Sprintf("SET LOCAL synchronous_commit = local; SET LOCAL idle_in_transaction_session_timeout = '5s'; SELECT pg_advisory_xact_lock(%d)", schemaLock))
	if err != nil {
		return err
	}
	var made bool
	if err := tx.QueryRow(ctx, "SELECT to_regclass('ams_head') IS NOT NULL").Scan(&made); err != nil {
		return err
	}
	if made {
		if err := tx.QueryRow(ctx, "SELECT EXISTS (SELECT FROM ams_head)").Scan(&made); err != nil || made {
			return err
		}
	}
	if _, err := tx.Exec(ctx, schema+"DELETE FROM ams_changes"); err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `WITH head AS (INSERT INTO ams_head VALUES (true, $1, $2, 1)), item AS (INSERT INTO ams_changes VALUES (1, $3, '', false))
		INSERT INTO ams_values VALUES ($4, $5, $6) ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value`,
		format, randid.New(), int64(ledger.NewMark()), string(store.Meta), []byte(store.StateKey), store.EncodeState(empty))
	return err
}
