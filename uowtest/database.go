package uowtest

import (
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgtest"
)

// NewDatabase makes a fresh database, runs the SQL statements in schema there,
// and returns its connection string. The database is dropped when the test ends.
//
// Schema may be a file that was written for psql, or by pg_dump. Its statements share
// a transaction until one cannot run in it. For migrations, see [NewTemplate].
//
// It is on the server in TEST_DATABASE_URL if that is set, else on a throwaway
// server that the test process shares.
func NewDatabase(t testing.TB, schema string) (dsn string) {
	t.Helper()
	return pgtest.NewDatabase(t, schema)
}
