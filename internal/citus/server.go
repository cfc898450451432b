// Package citus finds out whether a server runs Citus and which of its tables are spread over workers,
// and reads the errors that only Citus gives.
package citus

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/rowscan"
)

// Server is what the process knows about one database. Until Learn, and if nil, it is plain PostgreSQL.
type Server struct {
	mu    sync.Mutex // held to replace known
	known atomic.Pointer[knowledge]
}

// knowledge does not change once stored.
type knowledge struct {
	loaded  bool             // the library, so that the database may get the extension at any time
	tables  map[string]Table // by bare name
	refused map[string]bool  // names whose locks Citus could not route, which may be views
	stale   bool
}

// Table is a table whose rows are on workers.
type Table struct {
	Sharded bool     // a statement that locks rows must name one value of Column
	Column  string   // empty if that differs between schemas, or is not known
	Columns []string // all that it had when the server was asked; none if several tables have its name
}

// maxServers bounds the servers that are remembered without a connection.
const maxServers = 1024

var servers struct {
	sync.Mutex
	byAddress map[string]*Server
}

const customDataKey = "pguow.citus"

// Of returns the Server that conn leads to. It sends nothing.
func Of(conn *pgx.Conn) *Server {
	data := conn.PgConn().CustomData()
	if s, ok := data[customDataKey].(*Server); ok {
		return s
	}
	config := conn.Config()
	address := fmt.Sprint(config.Host, " ", conn.PgConn().Conn().RemoteAddr(), " ", cmp.Or(config.Database, config.User))
	servers.Lock()
	defer servers.Unlock()
	s := servers.byAddress[address]
	if s == nil {
		if servers.byAddress == nil || len(servers.byAddress) == maxServers {
			servers.byAddress = make(map[string]*Server)
		}
		s = new(Server)
		servers.byAddress[address] = s
	}
	data[customDataKey] = s
	return s
}

const (
	presenceSQL = `SELECT CASE WHEN current_setting('citus.version', true) IS NULL THEN 'plain'
		WHEN to_regclass('pg_catalog.pg_dist_partition') IS NULL THEN 'library' ELSE 'extension' END`
	// A unit's search_path decides which table a name means, so all of one name count as one.
	tablesSQL = `SELECT relname, count(col) > 0, CASE WHEN count(col) = count(*) AND min(col) = max(col) THEN min(col) ELSE '' END,
		to_json(ARRAY(SELECT attname FROM pg_catalog.pg_attribute WHERE attrelid = min(oid) AND attnum > 0 AND NOT attisdropped AND count(oid) = 1))
		FROM pg_catalog.pg_class LEFT JOIN (SELECT logicalrelid, pg_catalog.column_to_column_name(logicalrelid, partkey) AS col
			FROM pg_catalog.pg_dist_partition) AS spread ON logicalrelid = oid
		WHERE relkind IN ('r', 'p', 'v') GROUP BY relname HAVING count(logicalrelid) > 0`
)

// Asks reports whether sql is one of Learn's.
func Asks(sql string) bool { return sql == presenceSQL || sql == tablesSQL }

// Known reports whether Learn would send nothing.
func (s *Server) Known() bool {
	k := s.known.Load()
	return k != nil && !k.stale
}

// Learn asks the server on conn, unless it is Known. That takes one round trip, and on Citus two.
func (s *Server) Learn(ctx context.Context, conn *pgx.Conn) error {
	if s.Known() {
		return nil
	}
	var found knowledge
	rows, err := query(ctx, conn, presenceSQL, 1)
	switch {
	case err != nil:
		return err
	case len(rows) != 1:
		return rowscan.ErrGarbled
	}
	switch string(rows[0][0]) {
	case "plain":
	case "library":
		found.loaded = true
	case "extension":
		if rows, err = query(ctx, conn, tablesSQL, 4); err != nil {
			return err
		}
		found.loaded, found.tables = true, make(map[string]Table, len(rows))
		for _, row := range rows {
			table := Table{Sharded: string(row[1]) == "t", Column: string(row[2])}
			if json.Unmarshal(row[3], &table.Columns) != nil {
				return rowscan.ErrGarbled
			}
			found.tables[string(row[0])] = table
		}
	default:
		return rowscan.ErrGarbled
	}
	s.change(func(k *knowledge) { k.loaded, k.tables, k.stale = found.loaded, found.tables, false })
	return nil
}

// query goes past pgx's cache and tracer, so it is one round trip in any exec mode.
func query(ctx context.Context, conn *pgx.Conn, sql string, width int) ([][][]byte, error) {
	results, err := conn.PgConn().Exec(ctx, sql).ReadAll()
	if err != nil {
		return nil, err
	} else if len(results) != 1 {
		return nil, rowscan.ErrGarbled
	}
	for _, row := range results[0].Rows {
		if len(row) != width {
			return nil, rowscan.ErrGarbled
		}
	}
	return results[0].Rows, nil
}

func (s *Server) change(edit func(*knowledge)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := *cmp.Or(s.known.Load(), &knowledge{})
	edit(&next)
	s.known.Store(&next)
}

// Loaded reports whether the server runs Citus.
func (s *Server) Loaded() bool {
	if s == nil {
		return false
	}
	k := s.known.Load()
	return k != nil && k.loaded
}

// Table reports whether rows of a table with that name are on workers, and how.
func (s *Server) Table(name string) (t Table, onWorkers bool) {
	if !s.Loaded() {
		return t, false
	}
	k := s.known.Load()
	t, onWorkers = k.tables[name]
	t.Sharded = t.Sharded || k.refused[name]
	return t, onWorkers || t.Sharded
}

// Review explains err if it is Citus's refusal to lock rows of several shards. as is what was known of
// the table when the statement was built. If that may be out of date, the error asks for another attempt.
func (s *Server) Review(name string, as Table, err error) error {
	if s == nil || !refusesLock(err) {
		return err
	}
	if as.Sharded {
		s.change(func(k *knowledge) { k.stale = true })
		return fmt.Errorf("on Citus a row is locked by its distribution column, which pguow cannot find for a view, for tables of one name "+
			"that differ between schemas, or through a condition on other tables: declare the table itself, with that column in its key: %w", err)
	}
	s.change(func(k *knowledge) {
		refused := map[string]bool{name: true}
		maps.Copy(refused, k.refused)
		k.refused, k.stale = refused, true
	})
	return fmt.Errorf("%w: Citus has distributed it: %w", failure.ErrStaleSchema, err)
}

// ReviewColumns asks for another attempt if err shows that one of columns, which a Table has listed, has gone.
func (s *Server) ReviewColumns(columns []string, err error) error {
	e := failure.Server(err)
	if e == nil || e.Code != "42703" || !slices.ContainsFunc(columns, func(name string) bool { return strings.Contains(e.Message, `"`+name+`"`) }) {
		return err
	}
	s.change(func(k *knowledge) { k.stale = true })
	return fmt.Errorf("%w: %w", failure.ErrStaleSchema, err)
}

// ReviewLocal asks for another attempt if err shows that Citus has split up a write of several
// rows, as it does once their table is a reference table or in its metadata. It cannot pass on their keys.
func (s *Server) ReviewLocal(err error) error {
	e := failure.Server(err)
	if !s.Loaded() || e == nil || e.Code != "0A000" || e.Routine != "record_in" && e.Routine != "ReportResultError" {
		return err
	}
	s.change(func(k *knowledge) { k.stale = true })
	return fmt.Errorf("%w: Citus has taken it over: %w", failure.ErrStaleSchema, err)
}

func refusesLock(err error) bool {
	e := failure.Server(err)
	return e != nil && e.Code == "0A000" && e.Routine == "DeferErrorIfQueryNotSupported"
}

// Doubts reports whether err, the answer to a write outside a transaction, leaves open that a worker has committed it.
func (s *Server) Doubts(err error) bool {
	code := failure.Code(err)
	return failure.WorkerLost(err) || s.Loaded() && (code == "57014" || code == "XX000")
}
