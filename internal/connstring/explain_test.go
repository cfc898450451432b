package connstring_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/connstring"
	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

// Each piece of a drawn password holds this, and nothing else does.
const mark = "zq"

// stage is a real server that every connection goes to, whatever host and port a broken string comes to mean.
type stage struct {
	login *pgconn.Config
	addr  string
}

func newStage(t *testing.T) stage {
	server := pgtest.Server(t, pgserver.Options{})
	login, err := pgconn.ParseConfig(server.DSN())
	kit.OK(t, err)
	return stage{login, server.Addr()}
}

// connect fails at the lookup, the login or the parameters, as far as it is let through.
func (s stage) connect(ctx context.Context, config *pgconn.Config, through string) error {
	config.LookupFunc = func(_ context.Context, host string) ([]string, error) {
		if through == "lookup" {
			return nil, &net.DNSError{Err: "no such host", Name: host}
		}
		return []string{"127.0.0.1"}, nil
	}
	config.DialFunc = func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", s.addr)
	}
	if through == "parameters" { // as on a server that trusts everyone
		config.User, config.Password = s.login.User, s.login.Password
	}
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err == nil {
		conn.Close(ctx)
	}
	return err
}

func TestNoErrorShowsAPieceOfThePassword(t *testing.T) {
	s := newStage(t)
	var leaksOfPgx, reachedServer int
	kit.Property(t, func(t *rapid.T) {
		password := rapid.SampledFrom([]string{mark + "a", "12", ""}).Draw(t, "start")
		separator := rapid.SampledFrom([]string{"@", "@", "/", "/", "?", "=", "=", " ", " ", "&", "#", ":", "%", "'", "' ", `"`, `\`, ",", ";", "[", "://", "\n", ".", "é"})
		for i, between := range rapid.SliceOfN(separator, 1, 4).Draw(t, "separators") {
			password += fmt.Sprint(between, mark, i)
		}
		wrapping := rapid.SampledFrom([]string{"%s", "%s", "%s", "%s", `"%s"`, " %s\r", "URL=%s", "jdbc:%s", `"%s`, "x %s"}).Draw(t, "wrapping")
		through := rapid.SampledFrom([]string{"lookup", "login", "parameters"}).Draw(t, "through")
		for _, form := range []string{
			"postgres://app:%s@127.0.0.1:1/postgres?sslmode=disable",
			"postgres://app:%s@db",
			"postgres://127.0.0.1/postgres?user=app&password=%s",
			"postgres://127.0.0.1:1?password=%s&dbname=postgres",
			"postgresql+psycopg://app:%s@127.0.0.1/postgres?a=b",
			"host=127.0.0.1 dbname=postgres password=%s user=app",
			"host=127.0.0.1 dbname=postgres password='%s'",
			"host=127.0.0.1 dbname=postgres sslpassword = %s",
			"host=127.0.0.1 user= password=%s",
			"host=127.0.0.1 dbname=postgres work_mem=password=%s",
			"Server=127.0.0.1;Password=%s",
		} {
			text := fmt.Sprintf(wrapping, fmt.Sprintf(form, password))
			parsed, err := connstring.Parse(text)
			if err == nil {
				err = s.connect(t.Context(), &parsed.Config.ConnConfig.Config, through)
				if strings.Contains(fmt.Sprint(err), mark) {
					leaksOfPgx++
				}
				if _, ok := errors.AsType[*pgconn.PgError](err); ok {
					reachedServer++
				}
				err = parsed.Explain(err)
			}
			if shown := everything(err); strings.Contains(shown, mark) {
				t.Fatalf("%q, let through to the %s, shows:\n%s", text, through, shown)
			}
		}
	})
	if leaksOfPgx == 0 || reachedServer == 0 {
		t.Errorf("pgx alone showed %d passwords, and the server refused %d strings: want some of each", leaksOfPgx, reachedServer)
	}
}
