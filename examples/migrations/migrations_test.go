package migrations_test

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/examples/migrations"
	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

const signUp = `INSERT INTO accounts (id, email, plan) VALUES ($1, $2, 'paid')`

var template = uowtest.NewTemplate(migrations.Up)

func TestAnEmailPaysOnce(t *testing.T) {
	t.Parallel()
	db := template.Open(t, uow.Config{})
	kit.OK(t, db.Apply(t.Context(), uow.Options{}, uow.SQL(signUp, 1, "ann@example.com")))
	kit.Code(t, db.Apply(t.Context(), uow.Options{}, uow.SQL(signUp, 2, "ANN@example.com")), "23505")
}

func TestACopyIsAtTheNewestVersion(t *testing.T) {
	t.Parallel()
	dsn := template.NewDatabase(t)
	kit.OK(t, migrations.Up(t.Context(), dsn))
	kit.Equal(t, "versions", kit.One[[]int](t, pgtest.Pool(t, dsn, 1), `SELECT array_agg(version_id ORDER BY id) FROM goose_db_version`), []int{0, 1, 2})
}

func TestExploreFindsADeadlockInTheMigratedSchema(t *testing.T) {
	t.Parallel()
	pay := func(first, second string) func(context.Context, *pgxpool.Pool) error {
		return func(ctx context.Context, pool *pgxpool.Pool) error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
				for _, email := range []string{first, second} {
					if _, err := tx.Exec(ctx, `UPDATE accounts SET balance = balance + 1 WHERE email = $1 AND plan = 'trial'`, email); err != nil {
						return err
					}
				}
				return nil
			})
		}
	}
	report := uowtest.Explore(t, uowtest.Scenario{
		Setup: migrations.Up,
		Schema: `ALTER TYPE plan ADD VALUE 'trial';
COPY accounts (id, email, plan) FROM stdin (FORMAT csv);
1,Ann,trial
2,Bob,trial
\.
CREATE INDEX CONCURRENTLY ON accounts (email);`,
		Actors: map[string]func(context.Context, *pgxpool.Pool) error{"a": pay("ann", "bob"), "b": pay("bob", "ann")},
	})
	if !report.Complete || len(report.Findings) != 1 || report.Findings[0].Kind != uowtest.Deadlock {
		t.Errorf("want one deadlock from a complete search, got %v", report)
	}
}

// useLimitedRole has the test use a role that may create schemas, but not databases.
func useLimitedRole(t *testing.T) {
	s := pgtest.Server(t, pgserver.Options{})
	kit.Exec(t, pgtest.Pool(t, s.DSN(), 1), `GRANT CREATE ON DATABASE postgres TO PUBLIC`)
	t.Setenv("TEST_DATABASE_URL", pgtest.NewRole(t, s, ""))
}

func TestARoleThatMayNotCreateDatabases(t *testing.T) {
	useLimitedRole(t)
	t.Run("first", TestAnEmailPaysOnce)
	t.Run("second", TestAnEmailPaysOnce)
	t.Run("third", TestACopyIsAtTheNewestVersion)
	t.Run("fourth", TestExploreFindsADeadlockInTheMigratedSchema)
}

// stoppedTest records why a test would have stopped.
type stoppedTest struct {
	testing.TB
	why error
}

func (s *stoppedTest) Fatalf(format string, args ...any) {
	s.why = fmt.Errorf(format, args...)
	runtime.Goexit()
}

func TestAMigrationIsRefusedAsASchema(t *testing.T) {
	file, err := os.ReadFile("sql/00001_accounts.sql")
	kit.OK(t, err)
	test := &stoppedTest{TB: t}
	var running sync.WaitGroup
	running.Go(func() { uowtest.NewDatabase(test, string(file)) })
	running.Wait()
	kit.Says(t, test.why, "line 12", "-- +goose Down", "Scenario.Setup", "NewTemplate")
}
