package inquiry

import (
	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/outcome"
)

// ServerSQL is the first column of a query whose answer a [Server] reads.
const ServerSQL = `CASE WHEN pg_is_in_recovery() THEN 'standby' ELSE current_setting('default_transaction_read_only') END`

// Server is what a read outside any unit's transaction hears about its session.
type Server outcome.Session

// Read implements [wire.Result].
func (s *Server) Read(results pgx.BatchResults) error {
	rows, err := results.Query()
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if values := rows.RawValues(); len(values) > 0 {
			s.Heard, s.Standby, s.ReadOnly = true, string(values[0]) == "standby", string(values[0]) == "on"
		}
	}
	return rows.Err()
}

// Explain implements [wire.Result].
func (*Server) Explain(err error) error { return err }
