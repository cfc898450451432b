package pgserver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

// Replica starts a streaming replica of s, with the same settings and password.
// It holds all that was committed before the call. The caller must Stop it.
func (s *Server) Replica(ctx context.Context) (*Server, error) {
	r := &Server{binaries: s.binaries, settings: s.settings, password: s.password}
	if err := r.create(ctx, func(ctx context.Context) error { return r.baseBackup(ctx, s) }); err != nil {
		return nil, fmt.Errorf("pgserver: starting a replica: %w", err)
	}
	return r, nil
}

// Promote makes a replica a primary, and waits until it accepts writes.
func (s *Server) Promote(ctx context.Context) error {
	conn, err := pgx.Connect(ctx, s.DSN())
	if err != nil {
		return fmt.Errorf("pgserver: promoting: %w", err)
	}
	defer conn.Close(ctx)
	var promoted bool
	if err := conn.QueryRow(ctx, `SELECT pg_promote(true, $1)`, int(startTimeout.Seconds())).Scan(&promoted); err != nil {
		return fmt.Errorf("pgserver: promoting: %w", err)
	}
	if !promoted {
		return fmt.Errorf("pgserver: the replica was not promoted within %s", startTimeout)
	}
	return nil
}

// Follow starts s again, after Shutdown, as a standby of primary.
func (s *Server) Follow(ctx context.Context, primary *Server) error {
	if err := s.markStandbyOf(primary); err != nil {
		return err
	}
	return s.Resume(ctx)
}

// SetReadOnly sets default_transaction_read_only, and keeps the sessions. It holds for each transaction that begins afterwards.
func (s *Server) SetReadOnly(ctx context.Context, readOnly bool) error {
	conn, err := pgx.Connect(ctx, s.DSN())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	for _, sql := range []string{fmt.Sprint("ALTER SYSTEM SET default_transaction_read_only = ", readOnly), "SELECT pg_reload_conf()"} {
		if _, err := conn.Exec(ctx, sql); err != nil {
			return err
		}
	}
	// The postmaster has signalled every session before it starts another with the new value.
	return s.await(ctx, `SELECT current_setting('default_transaction_read_only')::bool = $1`, readOnly)
}

// CatchUp waits until the replica s has replayed all that primary has committed.
func (s *Server) CatchUp(ctx context.Context, primary *Server) error {
	var position string
	if err := primary.ask(ctx, &position, `SELECT pg_current_wal_flush_lsn()::text`); err != nil {
		return err
	}
	return s.await(ctx, `SELECT pg_last_wal_replay_lsn() >= $1::text::pg_lsn`, position)
}

// await repeats a question, each time in a new session, until the answer is true.
func (s *Server) await(ctx context.Context, sql string, args ...any) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for holds := false; ; time.Sleep(5 * time.Millisecond) {
		if err := s.ask(ctx, &holds, sql, args...); holds || err != nil {
			return err
		}
	}
}

func (s *Server) ask(ctx context.Context, answer any, sql string, args ...any) error {
	conn, err := pgx.Connect(ctx, s.DSN())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return conn.QueryRow(ctx, sql, args...).Scan(answer)
}

// baseBackup does the work of pg_basebackup, which the npm binaries lack.
func (s *Server) baseBackup(ctx context.Context, primary *Server) error {
	conn, err := pgx.Connect(ctx, primary.DSN())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, `SELECT pg_backup_start('replica', true)`); err != nil {
		return err
	}
	if err := s.copyData(os.DirFS(primary.box.Path(dataDir))); err != nil {
		return err
	}
	var label string
	if err := conn.QueryRow(ctx, `SELECT labelfile FROM pg_backup_stop(false)`).Scan(&label); err != nil {
		return err
	}
	if err := s.box.WriteFile(path.Join(dataDir, "backup_label"), strings.NewReader(label)); err != nil {
		return err
	}
	return s.markStandbyOf(primary)
}

func (s *Server) markStandbyOf(primary *Server) error {
	for name, content := range map[string]string{
		"standby.signal":       "",
		"postgresql.auto.conf": fmt.Sprintf("primary_conninfo = '%s'\nwal_retrieve_retry_interval = '100ms'\n", primary.DSN()),
	} {
		if err := s.box.WriteFile(path.Join(dataDir, name), strings.NewReader(content)); err != nil {
			return err
		}
	}
	return nil
}

// copyData copies a live data directory. Files may change or vanish meanwhile:
// replaying the WAL, which the replica streams, repairs that.
func (s *Server) copyData(from fs.FS) error {
	return fs.WalkDir(from, ".", func(name string, entry fs.DirEntry, err error) error {
		top, _, _ := strings.Cut(name, "/")
		switch {
		case err != nil:
		case path.Dir(name) == "pg_replslot":
			return fs.SkipDir
		case entry.IsDir():
			return s.box.Mkdir(path.Join(dataDir, name))
		case top == "pg_wal", top == "pg_dynshmem", top == "postmaster.pid":
		default:
			var f fs.File
			if f, err = from.Open(name); err == nil {
				defer f.Close()
				return s.box.WriteFile(path.Join(dataDir, name), f)
			}
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}
