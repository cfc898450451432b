package pgserver

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// RunScript runs SQL statements as one transaction. Its error gives the line,
// if the server does.
func RunScript(ctx context.Context, conn *pgconn.PgConn, sql string) error {
	if strings.ContainsRune(sql, 0) {
		return errors.New("the SQL holds a NUL byte")
	}
	err := conn.Exec(ctx, sql).Close()
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Position > 0 {
		text := []rune(sql)
		before := string(text[:min(int(pgErr.Position)-1, len(text))])
		return fmt.Errorf("line %d: %w", 1+strings.Count(before, "\n"), err)
	}
	if err == nil && conn.TxStatus() != 'I' {
		return errors.New("the SQL leaves a transaction open: end it with COMMIT")
	}
	return err
}
