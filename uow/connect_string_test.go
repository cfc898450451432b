package uow_test

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestOpenReadsConnectionStrings(t *testing.T) {
	server := pgtest.Server(t, pgserver.Options{})
	admin := pgtest.Pool(t, server.DSN(), 1)
	kit.Exec(t, admin, `CREATE ROLE app LOGIN PASSWORD 'hunter2'; CREATE ROLE late LOGIN PASSWORD 'hunter2' CONNECTION LIMIT 0`)
	kit.Exec(t, admin, `CREATE DATABASE "ann@example"`)
	host, port, _ := strings.Cut(server.Addr(), ":")
	base := "postgres://app:hunter2@" + server.Addr()
	url := base + "/postgres?sslmode=disable"
	keywords := fmt.Sprintf("host=%s port=%s dbname=postgres user=app password=hunter2", host, port)

	// The default server counts its callers, and hangs up.
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	kit.OK(t, err)
	defer listener.Close()
	var strays atomic.Int32
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			strays.Add(1)
			conn.Close()
		}
	}()
	t.Setenv("PGHOST", "127.0.0.1")
	t.Setenv("PGPORT", fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))

	works := func(t *testing.T, dsn, want string) {
		t.Helper()
		db, err := uow.Open(t.Context(), dsn, uow.Config{})
		kit.OK(t, err)
		defer db.Close()
		kit.Equal(t, dsn, kit.One[string](t, db.Pool(), `SELECT concat_ws(' ', user, current_database(), current_setting('search_path'))`), want)
	}
	fails := func(t *testing.T, dsn string, says ...string) error {
		t.Helper()
		_, err := uow.Open(t.Context(), dsn, uow.Config{})
		kit.Says(t, err, says...)
		for cause := err; cause != nil; cause = errors.Unwrap(cause) {
			if strings.Contains(cause.Error(), "hunter2") {
				t.Errorf("%s: the password is in %q", dsn, cause)
			}
		}
		return err
	}

	t.Run("as files and shells give them", func(t *testing.T) {
		works(t, "\ufeffexport DATABASE_URL=\""+url+"&search_path=a\"\r\n", "app postgres a")
		works(t, " POSTGRES"+strings.TrimPrefix(url, "postgres")+"&search_path=b\r", "app postgres b")
		works(t, "'"+keywords+" search_path=c enable_sort=off'", "app postgres c")
		works(t, base+"/ann@example?search_path=d", "app ann@example d")
	})
	t.Run("from the PG variables", func(t *testing.T) {
		for name, value := range map[string]string{
			"PGPORT": port, "PGUSER": "app", "PGPASSWORD": "hunter2", "PGDATABASE": "postgres", "PGOPTIONS": "-c search_path=e",
		} {
			t.Setenv(name, value)
		}
		works(t, "", "app postgres e")
	})
	t.Run("a parameter is named", func(t *testing.T) {
		for _, name := range []string{"schema", "pgbouncer", "keepalives_idle", "connection_limit", "currentSchema"} {
			kit.Code(t, fails(t, url+"&"+name+"=1", name, "remove it"), "42704")
			kit.Code(t, fails(t, keywords+" "+name+"=1", name, "remove it"), "42704")
		}
		_ = fails(t, url+"&unheard_of=1", "unheard_of")
		_ = fails(t, strings.Replace(keywords, "hunter2", "'hunter2'", 1)+" unheard_of=1", "unheard_of")
		_ = fails(t, url+"&pool_max_conns=0", "pool_max_conns")
	})
	t.Run("behind PgBouncer too", func(t *testing.T) {
		pooled := pgtest.PgBouncer(t, server.DSN())
		_ = fails(t, pooled+"&schema=a", "schema", "remove it")
	})
	t.Run("a withheld error keeps its code and its class", func(t *testing.T) {
		kit.Code(t, fails(t, keywords+" hunter2b=c", "parameter number 6", "single quotes"), "42704")
		kit.Code(t, fails(t, base+"/hunter2@b", "does not exist", "%2F"), "3D000")
		for dsn, want := range map[string]retry.Reason{
			"postgres://late:hunter2@" + server.Addr() + "/ann@example": retry.Connection,
			"postgres://app:wrong@" + server.Addr() + "/ann@example":    retry.None,
			"postgres://app:wrong@" + server.Addr() + "/postgres":       retry.None,
		} {
			kit.Equal(t, dsn, retry.Classify(fails(t, dsn, "SQLSTATE")), want)
		}
	})
	t.Run("nothing goes to the default server", func(t *testing.T) {
		_ = fails(t, "jdbc:"+url, "jdbc:")
		_ = fails(t, "postgresql+asyncpg"+strings.TrimPrefix(url, "postgres"), "postgresql+asyncpg")
		_ = fails(t, `"`+url, "not valid")
		_ = fails(t, "Host="+host+";Password=hunter2", "Host")
		_ = fails(t, "user= password=hunter2", "user has no value")
		kit.Equal(t, "connections to the default server", strays.Load(), 0)

		_, err := pgconn.Connect(t.Context(), "jdbc:"+url)
		if err == nil || strays.Load() == 0 {
			t.Errorf("plain pgx gave %v, and did not call the default server", err)
		}
	})
	t.Run("a server that hangs up is worth a retry", func(t *testing.T) {
		for _, dsn := range []string{"password=hunter2", "postgres://app:a@" + listener.Addr().String() + "/hunter2@b"} {
			kit.Equal(t, dsn, retry.Classify(fails(t, dsn, "failed to connect")), retry.Connection)
		}
	})
}
