package pgserver_test

import (
	"errors"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

func TestScratchSchemasShareExtensions(t *testing.T) {
	s := pgtest.Server(t, pgserver.Options{})
	serverDSN := login(t, s, "")
	const (
		users  = "CREATE TABLE users (email citext); INSERT INTO users VALUES ('Ann');\n\nCREATE INDEX CONCURRENTLY ON users (email)"
		lookUp = `SELECT count(*) FROM users WHERE email = 'aNN'`
	)
	wantNothingLeft := func(t *testing.T) {
		kit.Equal(t, "leftovers", leftovers(t, serverDSN), 0)
		kit.Equal(t, "extensions", value[int](t, serverDSN, `SELECT count(*) FROM pg_extension WHERE extname <> 'plpgsql'`), 0)
	}

	t.Run("unshared, the second fails", func(t *testing.T) {
		for _, want := range []string{"", "42704"} {
			dsn, drop, err := pgserver.CreateDatabase(t.Context(), serverDSN)
			must(t, err)
			t.Cleanup(func() { must(t, drop()) })
			kit.Equal(t, "SQLSTATE", sqlState(runScript(t, dsn, "CREATE EXTENSION IF NOT EXISTS citext;"+users)), want)
		}
	})

	type way struct{ setup, script string }
	scripts := []way{
		{script: "CREATE EXTENSION citext;" + users},
		{script: "BEGIN; create extension if not exists \"citext\" CASCADE -- for emails\n; COMMIT;" + users},
	}
	setup := way{setup: "CREATE EXTENSION IF NOT EXISTS citext;" + users}
	for name, ways := range map[string][]way{"scripts": scripts, "setups": {setup, setup}, "both": append(scripts, setup, setup)} {
		t.Run(name, func(t *testing.T) {
			dsns, drops := make([]string, len(ways)), make([]func() error, len(ways))
			must(t, errors.Join(kit.Parallel(len(ways), func(i int) (err error) {
				var setup pgserver.Setup
				if ways[i].setup != "" {
					setup = (&counted{sql: ways[i].setup}).setup
				}
				if dsns[i], drops[i], err = pgserver.Build(t.Context(), serverDSN, setup); err != nil {
					return err
				}
				return runScript(t, dsns[i], ways[i].script)
			})...))
			for i, dsn := range dsns { // Each outlives those before it.
				kit.Equal(t, "users", value[int](t, dsn, lookUp), 1)
				must(t, drops[i]())
			}
			wantNothingLeft(t)
		})
	}

	t.Run("a setup must accept one that exists", func(t *testing.T) {
		_, _, err := pgserver.Build(t.Context(), serverDSN, (&counted{sql: "CREATE EXTENSION citext"}).setup)
		kit.Says(t, err, "write CREATE EXTENSION IF NOT EXISTS")
		wantNothingLeft(t)
	})

	t.Run("one that the user has come to need stays", func(t *testing.T) {
		dsn, drop, err := pgserver.Build(t.Context(), serverDSN, nil)
		must(t, err)
		must(t, runScript(t, dsn, "CREATE EXTENSION citext"))
		must(t, run(t, s.DSN(), `CREATE TABLE theirs AS SELECT 'precious'::pguow_extensions.citext AS name`))
		must(t, drop())
		kit.Equal(t, "their data", value[string](t, s.DSN(), `SELECT name::text FROM theirs`), "precious")
		must(t, run(t, s.DSN(), `DROP SCHEMA pguow_extensions CASCADE`))
	})

	t.Run("the user's own is not moved or dropped", func(t *testing.T) {
		must(t, run(t, s.DSN(), `CREATE EXTENSION citext SCHEMA public`))
		dsn, drop, err := pgserver.Build(t.Context(), serverDSN, nil)
		must(t, err)
		kit.Says(t, runScript(t, dsn, scripts[0].script), "42704", "qualify its names")
		must(t, drop())
		must(t, run(t, s.DSN(), `SELECT ''::public.citext`))
		kit.Equal(t, "leftovers", leftovers(t, serverDSN), 0)
	})
}
