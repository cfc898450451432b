package pgtest

import (
	"crypto/rand"
	"net/url"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver"
)

// NewRole returns the DSN of a fresh role with no privileges but a schema of its own,
// in which the SQL in schema has run. The role goes with the server.
func NewRole(t testing.TB, s *pgserver.Server, schema string) (dsn string) {
	t.Helper()
	name := "role_" + strings.ToLower(rand.Text()) // needs no quoting
	admin := connect(t, s.DSN())
	defer admin.Close(t.Context())
	// The superuser's stored password is quick to check, and fits any name.
	_, err := admin.Exec(t.Context(), `DO $$ BEGIN
		EXECUTE format('CREATE ROLE `+name+` LOGIN PASSWORD %L', (SELECT rolpassword FROM pg_authid WHERE rolname = current_user));
		CREATE SCHEMA AUTHORIZATION `+name+`;
	END $$`)
	if err != nil {
		t.Fatal(err)
	}
	u, err := url.Parse(s.DSN())
	if err != nil {
		t.Fatal(err)
	}
	password, _ := u.User.Password()
	u.User = url.UserPassword(name, password)
	owner := connect(t, u.String())
	defer owner.Close(t.Context())
	if err := pgserver.RunScript(t.Context(), owner.PgConn(), schema); err != nil {
		t.Fatalf("running the schema: %v", err)
	}
	return u.String()
}
