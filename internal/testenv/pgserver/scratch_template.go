package pgserver

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
)

// Template makes databases in which a setup has run, by copying one. It is safe for concurrent
// use. The original goes when the process ends, or when the Template is collected.
type Template struct {
	serverDSN string
	setup     Setup

	mu       sync.Mutex // held while setup runs
	original *original  // guarded by mu; nil until it is first needed
	noCopies bool       // guarded by mu; the role or a pooler rules them out, so setup runs each time
	failed   error      // guarded by mu; setup's failure, which is final
}

// original is the database that a Template copies.
type original struct {
	*scratch
	lease    *lease
	strategy string // a clause of CREATE DATABASE
	extras   bool   // it has settings or privileges of its own, which a copy does not get
}

// NewTemplate returns a Template on the server that serverDSN names. It sends nothing.
func NewTemplate(serverDSN string, setup Setup) *Template {
	return &Template{serverDSN: serverDSN, setup: setup}
}

// Copy returns what Build would. Its first call runs the setup.
func (t *Template) Copy(ctx context.Context) (dsn string, drop func() error, err error) {
	var lost *original
	for {
		from, err := t.prepare(ctx, lost)
		if err != nil {
			return "", nil, err
		}
		if from == nil {
			return t.build(ctx)
		}
		dsn, drop, err = from.copy(ctx)
		if lost != nil || failure.Code(err) != unknownDatabase {
			return dsn, drop, err
		}
		lost = from // Its lease was cut, by a restart or an administrator.
	}
}

// prepare returns the original, or nil if there can be none. It replaces one that is lost.
func (t *Template) prepare(ctx context.Context, lost *original) (_ *original, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if lost != nil && t.original == lost {
		lost.lease.end(ctx)
		t.original = nil
	}
	if t.failed != nil || t.noCopies || t.original != nil {
		return t.original, t.failed
	}
	err = t.remember(ctx, func() (err error) {
		t.original, err = newOriginal(ctx, t.serverDSN, t.setup)
		return err
	})
	t.noCopies = err == nil && t.original == nil
	return t.original, err
}

// build runs one setup at a time: it was written to run once, and may use global state.
func (t *Template) build(ctx context.Context) (dsn string, drop func() error, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.failed != nil {
		return "", nil, t.failed
	}
	err = t.remember(ctx, func() (err error) {
		dsn, drop, err = Build(ctx, t.serverDSN, t.setup)
		return err
	})
	return dsn, drop, err
}

// remember keeps a setup's own failure for later callers. The caller holds mu.
func (t *Template) remember(ctx context.Context, runSetup func() error) error {
	t.failed = errGoexit
	err := runSetup()
	t.failed = nil
	if _, its := errors.AsType[setupError](err); its && ctx.Err() == nil {
		t.failed = err
	}
	return err
}

// newOriginal returns nil and no error if the server cannot keep one.
func newOriginal(ctx context.Context, serverDSN string, setup Setup) (kept *original, err error) {
	o := &original{}
	if o.scratch, err = newScratch(serverDSN, leasedPrefix); err != nil {
		return nil, err
	}
	if o.lease, err = createLeased(ctx, o.scratch); o.lease == nil {
		return nil, err
	}
	defer func() {
		if kept == nil {
			o.lease.end(ctx)
		}
	}()
	if err := o.fill(ctx, setup); err != nil {
		return nil, err
	}
	if err := o.administer(ctx, o.seal); err != nil {
		return nil, fmt.Errorf("pgserver: closing the template to connections: %w", err)
	}
	return o, nil
}

// seal keeps out sessions, which would stop a copy, and learns how to copy.
func (o *original) seal(ctx context.Context, conn *pgx.Conn) error {
	if _, err := conn.Exec(ctx, "ALTER DATABASE "+o.name+" ALLOW_CONNECTIONS false"); err != nil {
		return err
	}
	if _, err := o.endSessions(ctx, conn); err != nil { // A pool that the setup left open may have come back.
		return err
	}
	// Copying files is quicker than going through the log, unless each must then be flushed.
	return conn.QueryRow(ctx, `
		SELECT CASE current_setting('fsync') WHEN 'off' THEN 'STRATEGY file_copy' ELSE '' END,
			datacl IS NOT NULL OR EXISTS (SELECT FROM pg_db_role_setting WHERE setdatabase = d.oid)
		FROM pg_database d WHERE datname = $1`, pgx.QueryExecModeExec, o.name).Scan(&o.strategy, &o.extras)
}

func (o *original) copy(ctx context.Context) (dsn string, drop func() error, err error) {
	s, err := newScratch(o.server.Text(), scratchPrefix)
	if err != nil {
		return "", nil, err
	}
	err = s.administer(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		if _, err := conn.Exec(ctx, "CREATE DATABASE "+s.name+" TEMPLATE "+o.name+" "+o.strategy); err != nil || !o.extras {
			return err
		}
		if _, err := conn.Exec(ctx, strings.NewReplacer("{from}", o.name, "{to}", s.name).Replace(copyExtras)); err != nil {
			return errors.Join(err, s.drop(ctx))
		}
		return nil
	})
	if err != nil {
		return "", nil, fmt.Errorf("pgserver: copying the template: %w", err)
	}
	return s.dsn, s.dropLater(ctx), nil
}

// copyExtras repeats a setup's ALTER DATABASE SET and GRANT ON DATABASE. FROM CURRENT gets the quoting of lists right.
const copyExtras = `DO $$ DECLARE r record; before text; BEGIN
	FOR r IN SELECT setrole, split_part(entry, '=', 1) AS name, substr(entry, strpos(entry, '=') + 1) AS value
		FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) entry WHERE datname = '{from}'
	LOOP
		before := current_setting(r.name, true);
		PERFORM set_config(r.name, r.value, true);
		EXECUTE format('ALTER %s DATABASE {to} SET %I FROM CURRENT', 'ROLE ' || nullif(r.setrole, 0)::regrole || ' IN', r.name);
		PERFORM set_config(r.name, before, true);
	END LOOP;
	REVOKE ALL ON DATABASE {to} FROM PUBLIC;
	FOR r IN SELECT a.* FROM pg_database, aclexplode(coalesce(datacl, acldefault('d', datdba))) a WHERE datname = '{from}' LOOP
		EXECUTE format('GRANT %s ON DATABASE {to} TO %s %s', r.privilege_type,
			coalesce(nullif(r.grantee, 0)::regrole::text, 'PUBLIC'), CASE WHEN r.is_grantable THEN 'WITH GRANT OPTION' END);
	END LOOP;
END $$`
