package explore

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// foreignKeysSQL finds the keys from some tables to any others.
const foreignKeysSQL = `
	SELECT conrelid, format('ALTER TABLE %s DROP CONSTRAINT %I;', conrelid::regclass, conname) FROM pg_constraint
	WHERE contype = 'f' AND conparentid = 0 AND conrelid = ANY ($1) AND confrelid <> ALL ($1)`

// detach drops the foreign keys by which idle tables would be truncated along with the written ones. An idle
// table is empty and no statement names it, so its keys do nothing. A run that does name it is
// repeated on a database that is built anew.
func (s *snapshot) detach(ctx context.Context, touched *footprint) error {
	if s.wary || touched.opaque != "" {
		return nil
	}
	idle := map[uint32]*table{}
	var oids []uint32
	for _, t := range s.tables {
		// A cascade fires a statement-level trigger even if it finds no row.
		if t.Kind == "r" && t.Blank && !t.Inherits && !t.StatementTrigger && !t.written && !touched.named[t.BareName] {
			idle[t.OID], oids = t, append(oids, t.OID)
		}
	}
	if oids == nil {
		return nil
	}
	var oid uint32
	var drop, script string
	rows, _ := s.conn.Query(ctx, foreignKeysSQL, oids)
	_, err := pgx.ForEachRow(rows, []any{&oid, &drop}, func() error {
		s.detached[idle[oid].BareName] = true
		script += drop
		return nil
	})
	if err == nil {
		_, err = s.conn.Exec(ctx, script)
	}
	return err
}
