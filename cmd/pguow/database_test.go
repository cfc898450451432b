package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/testenv/waitstest"
)

func TestConnectionStrings(t *testing.T) {
	app := newRole(t, waitstest.New(t, waitstest.Server(t)), "app")
	cfg, err := pgconn.ParseConfig(app)
	must(t, err)
	closedPort(t)
	address := fmt.Sprintf("host=%s port=%d dbname=%s", cfg.Host, cfg.Port, cfg.Database)

	for _, c := range []struct {
		dsn    string
		code   int
		phrase string
	}{
		{`"` + app + "\"\r", exitClear, ""},
		{" export DATABASE_URL=" + app, exitClear, ""},
		{"jdbc:" + app, exitUsage, `begins with "jdbc:`},
		{strings.Replace(app, "://", "+asyncpg://", 1), exitUsage, "+asyncpg"},
		{address + " user= password=" + secret, exitUsage, "user has no value"},
		{app + "&pool_max_conns=0", exitUsage, "pool_max_conns must be"},
		{app + "&schema=public", exitFailed, `"schema"`},
		{address + " user=app password=" + secret + " keepalives=1", exitFailed, `"keepalives"`},
		{address + " user=app password=" + secret + " " + secret + "b=c", exitFailed, "parameter number 6"},
		{address + " user=app:" + secret, exitFailed, "password authentication failed"},
	} {
		t.Run("", func(t *testing.T) {
			pguow(t, "blocking", "--dsn", c.dsn).expect(t, c.code, c.phrase)
			t.Setenv("DATABASE_URL", c.dsn)
			pguow(t, "blocking").expect(t, c.code, c.phrase)
		})
	}
}
