package uow_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/waitstest"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

const (
	explainRow1 = `UPDATE accounts SET balance = 4711 WHERE id = 1`
	explainRow2 = `UPDATE accounts SET balance = 4711 WHERE id = 2`
	// The stage's server breaks no deadlock, except in the transaction that runs this.
	explainVolunteer = `SET LOCAL deadlock_timeout = '200ms'; `
)

// explainScene is a deadlock whose victim is a unit named "refund".
type explainScene struct {
	*telemetryProbe
	stage *waitstest.Stage
	db    *uow.DB
}

func explainNewScene(t *testing.T, server *pgserver.Server) explainScene {
	p, stage := telemetryNewProbe(t), waitstest.New(t, server)
	return explainScene{p, stage, p.open(stage.DSN + "&pool_max_conns=2")}
}

// victim runs first, lets rival block itself, runs second, and returns what finish makes of that error.
func (s explainScene) victim(first, second string, rival func(), finish func(error) error) error {
	return s.db.Do(s.t.Context(), uow.Options{Name: "refund", Retry: telemetryOnce}, func(ctx context.Context, tx *uow.Tx) error {
		if _, err := tx.Exec(ctx, explainVolunteer+first); err != nil {
			return err
		}
		rival()
		_, err := tx.Exec(ctx, second)
		return finish(err)
	})
}

// rival starts a unit named "payout", and returns once it is blocked.
func (s explainScene) rival(db *uow.DB, statements ...string) <-chan error {
	done := telemetryGo(func() error {
		return db.Do(s.t.Context(), uow.Options{Name: "payout"}, func(_ context.Context, tx *uow.Tx) error {
			for _, sql := range statements {
				tx.Queue(sql)
			}
			return nil
		})
	})
	pgtest.WaitBlocked(s.t, s.stage.DSN, 1)
	return done
}

func explainAsIs(err error) error { return err }

// explainWant checks err against patterns in which … stands for any text.
func explainWant(t *testing.T, err error, reason retry.Reason, patterns ...string) {
	t.Helper()
	if _, ok := errors.AsType[*pgconn.PgError](err); !ok || retry.Classify(err) != reason {
		t.Fatalf("want a server error that is a %v, got %v", reason, err)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(pattern), "…", ".+")).MatchString(err.Error()) {
			t.Errorf("want %s in\n%v", pattern, err)
		}
	}
}

const explainBothUnits = `unit "refund" at explain_test.go:… waited for …, behind unit "payout" at explain_test.go:… (pid …), which waited for "refund"`

func TestExplainDeadlock(t *testing.T) {
	server := waitstest.Server(t)

	for _, c := range []struct{ name, first, second, want, remedy string }{
		{"rows", explainRow1, explainRow2, "a row of accounts", `lockorder.NewTable[K]("accounts", keyColumn).ForNoKeyUpdate(keys...)`},
		{"deletes", `DELETE FROM accounts WHERE id = 1`, `DELETE FROM accounts WHERE id = 2`, "a row of accounts", ".ForUpdate(keys...)"},
		{"inserts", `INSERT INTO accounts VALUES (3)`, `INSERT INTO accounts VALUES (4)`, "a key of accounts_pkey", `lockorder.Advisory("accounts_pkey", keys...)`},
		{"advisory", `SELECT pg_advisory_xact_lock(1)`, `SELECT pg_advisory_xact_lock(2)`, "an advisory lock", "lockorder.AdvisoryID"},
		{"tables", `LOCK accounts IN SHARE MODE`, `LOCK accounts`, "a lock on the table …::regclass, in a statement on accounts", "lockorder.Advisory"},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := explainNewScene(t, server)
			var done <-chan error
			rival := []string{c.second, c.first}
			if c.name == "tables" {
				rival = []string{`SELECT FROM accounts`, explainRow1}
			}
			err := s.victim(c.first, c.second, func() { done = s.rival(s.db, rival...) }, explainAsIs)
			telemetryMust(t, <-done)
			explainWant(t, err, retry.Deadlock, "waited for "+c.want+", behind", c.remedy)
			if c.name != "advisory" && c.name != "tables" { // with no transaction id to go by, a quick winner is only a pid
				explainWant(t, err, retry.Deadlock, explainBothUnits)
			}
		})
	}

	t.Run("a_winner_that_still_runs_needs_no_transaction_id", func(t *testing.T) {
		s := explainNewScene(t, server)
		gate := s.stage.Session("gate", "BEGIN", explainRow1)
		var done <-chan error
		const one, two = `SELECT pg_advisory_xact_lock(1)`, `SELECT pg_advisory_xact_lock(2)`
		err := s.victim(one, two+`, pg_sleep(0)`, func() {
			done = s.rival(s.db, two, one, explainRow1)
			time.Sleep(time.Second) // not for order: it must be well older than the news
		}, explainAsIs)
		gate.Exec("ROLLBACK")
		telemetryMust(t, <-done)
		explainWant(t, err, retry.Deadlock, explainBothUnits)
	})

	t.Run("the_winner_is_gone_and_another_unit_has_its_backend", func(t *testing.T) {
		s := explainNewScene(t, server)
		var done, bystander <-chan error
		entered, leave := make(chan struct{}), make(chan struct{})
		err := s.victim(explainRow1, explainRow2, func() { done = s.rival(s.db, explainRow2, explainRow1) }, func(err error) error {
			telemetryMust(t, <-done)
			bystander = telemetryGo(func() error {
				return s.db.Do(t.Context(), uow.Options{Name: "bystander"}, func(context.Context, *uow.Tx) error {
					close(entered)
					<-leave
					return nil
				})
			})
			<-entered
			return fmt.Errorf("flattened: %v", err.Error())
		})
		close(leave)
		telemetryMust(t, <-bystander)
		explainWant(t, err, retry.Deadlock, explainBothUnits)

		s.want(1, "db.deadlocks", "db.operation.name=refund", "db.collection.name=accounts")
		s.wantSpan("refund", "error.type=deadlock", "db.response.status_code=40P01")
		if log := s.logged(); !strings.Contains(log, "uow: deadlock") || !strings.Contains(log, "payout") {
			t.Errorf("logged: %s", log)
		}
		if all := s.everything(); strings.Contains(all, "= 4711") {
			t.Errorf("a literal was reported:\n%s", all)
		}
	})

	t.Run("the_winner_is_no_unit_but_units_had_its_backend_before_and_after", func(t *testing.T) {
		s := explainNewScene(t, server)
		bystander := func() {
			telemetryMust(t, <-telemetryGo(func() error {
				return s.db.Apply(t.Context(), uow.Options{Name: "bystander"}, uow.SQL(`SELECT pg_sleep(0.02)`))
			}))
		}
		var done <-chan error
		var pid int
		err := s.victim(explainRow1, explainRow2, func() {
			bystander()
			done = telemetryGo(func() (err error) {
				if pid, err = uow.Get[int](t.Context(), s.db.Pool(), `SELECT pg_backend_pid()`); err == nil {
					_, err = s.db.Pool().Exec(t.Context(), explainRow2+";"+explainRow1)
				}
				return err
			})
			pgtest.WaitBlocked(t, s.stage.DSN, 1)
		}, func(err error) error {
			telemetryMust(t, <-done)
			bystander()
			return err
		})
		explainWant(t, err, retry.Deadlock, fmt.Sprintf(`a row of accounts, behind backend pid %d, which waited for "refund"`, pid))
	})

	t.Run("three_parties_on_two_pools_and_a_plain_connection", func(t *testing.T) {
		s := explainNewScene(t, server)
		const row3 = `INSERT INTO accounts VALUES (3)`
		var done <-chan error
		script := s.stage.Session("script", "BEGIN", row3)
		err := s.victim(explainRow1, explainRow2, func() {
			script.Block(explainRow1 + "; ROLLBACK")
			done = s.rival(s.open(s.stage.DSN), explainRow2, row3)
			pgtest.WaitBlocked(t, s.stage.DSN, 2)
		}, explainAsIs)
		telemetryMust(t, <-done)
		explainWant(t, err, retry.Deadlock, fmt.Sprintf(`behind unit "payout" at …, which waited for backend pid %d, which waited for "refund"`, script.PID))
	})

	t.Run("a_deadlock_from_another_server_names_no_unit_of_this_one", func(t *testing.T) {
		s := explainNewScene(t, server)
		telemetryMust(t, s.db.Do(t.Context(), uow.Options{Name: "bystander"}, func(ctx context.Context, tx *uow.Tx) error {
			pid, err := uow.Get[int](ctx, tx, `SELECT pg_backend_pid()`)
			telemetryMust(t, err)
			foreign := &pgconn.PgError{Code: "40P01", Detail: fmt.Sprintf("Process 1 waits for ExclusiveLock on advisory lock [5,0,1,1]; blocked by process %d.\n"+
				"Process %[1]d waits for ExclusiveLock on advisory lock [5,0,2,1]; blocked by process 1.", pid)}
			inner, outer := s.open(s.stage.DSN), s.open(s.stage.DSN)
			err = outer.Do(ctx, uow.Options{Retry: telemetryOnce}, func(ctx context.Context, _ *uow.Tx) error {
				return inner.Do(ctx, uow.Options{Retry: telemetryOnce}, func(context.Context, *uow.Tx) error { return foreign })
			})
			explainWant(t, err, retry.Deadlock, fmt.Sprintf("behind backend pid %d,", pid))
			if n := strings.Count(err.Error(), "To prevent it"); n != 1 {
				t.Errorf("explained %d times: %v", n, err)
			}
			return nil
		}))
	})

	t.Run("declared_locks_blame_the_other_side", func(t *testing.T) {
		s := explainNewScene(t, server)
		script := s.stage.Session("script", "BEGIN", explainRow2)
		err := s.db.Do(t.Context(), uow.Options{Retry: telemetryOnce, Locks: lockorder.Set{telemetryAccounts.ForUpdate(1)}}, func(ctx context.Context, tx *uow.Tx) error {
			tx.Queue(explainVolunteer)
			script.Block(explainRow1)
			return tx.Lock(ctx, telemetryAccounts.ForUpdate(2))
		})
		explainWant(t, err, retry.Deadlock, "locking accounts", fmt.Sprintf("behind backend pid %d", script.PID), "This lock was declared")
	})
}

func TestExplainLockTimeoutNamesTheTable(t *testing.T) {
	p, db, dsn := telemetrySetUp(t)
	_, err := db.Pool().Exec(t.Context(), `CREATE TABLE "odd ""name" (id int); INSERT INTO "odd ""name" VALUES (1); CREATE TABLE entries (account int REFERENCES accounts)`)
	telemetryMust(t, err)
	telemetryHold(t, dsn, `SELECT FROM accounts FOR UPDATE; SELECT FROM "odd ""name" FOR UPDATE`)
	for _, c := range []struct {
		sql, want string
		locks     lockorder.Set
	}{
		{sql: `SELECT`, want: "locking accounts: ", locks: lockorder.Set{telemetryAccounts.ForUpdate(1)}},
		{sql: explainRow1, want: "waiting for a row of accounts: "},
		{sql: `INSERT INTO entries VALUES (1)`, want: "waiting for a row of accounts: "},
		{sql: `DELETE FROM "odd ""name"`, want: `waiting for a row of odd "name: `},
	} {
		o := uow.Options{Locks: c.locks, LockTimeout: 100 * time.Millisecond, Retry: telemetryOnce}
		explainWant(t, db.Do(t.Context(), o, func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Exec(ctx, c.sql)
			return err
		}), retry.LockTimeout, c.want)
		explainWant(t, db.Apply(t.Context(), o, uow.SQL(c.sql)), retry.LockTimeout, c.want)
	}
	p.want(6, "uow.lock.timeouts", "db.collection.name=accounts")
}

func TestExplainLockTimeoutNamesTheStatementsTableWhenTheServerNamesNone(t *testing.T) {
	for name, hold := range map[string]func(dsn string){
		"a table lock": func(dsn string) { telemetryHold(t, dsn, `LOCK accounts`) },
		"second in a row's queue": func(dsn string) {
			release, first := telemetryHold(t, dsn, explainRow1), pgtest.Pool(t, dsn, 1)
			t.Cleanup(release)
			go func() { _, _ = first.Exec(context.Background(), explainRow1) }()
			pgtest.WaitBlocked(t, dsn, 1)
		},
	} {
		p, db, dsn := telemetrySetUp(t)
		hold(dsn)
		o := uow.Options{Name: name, LockTimeout: 100 * time.Millisecond, Retry: telemetryOnce}
		explainWant(t, db.Do(t.Context(), o, func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Exec(ctx, explainRow1)
			return err
		}), retry.LockTimeout, "in a statement on accounts: ")
		explainWant(t, db.Apply(t.Context(), o, uow.SQL(explainRow1)), retry.LockTimeout, "in a statement on accounts: ")
		p.want(2, "uow.lock.timeouts", "db.collection.name=accounts")
	}
}
