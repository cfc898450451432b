package explore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// errStale says that a change was found too late. The search must start again, and trust no footprint.
var errStale = errors.New("some schedules started from what earlier ones had left")

// findChanged returns the tables that have changed for the first time. It looks only at
// those that the actors' SQL can reach, but for an audit after 1, 2, 4, 8... schedules.
func (s *snapshot) findChanged(ctx context.Context, touched *footprint) ([]*table, error) {
	s.restores++
	if !s.wary && touched.opaque == "" && s.restores&(s.restores-1) != 0 {
		suspects := slices.DeleteFunc(s.watched(), func(t *table) bool { return !s.explains(touched, t) })
		if changed, err := s.changedAmong(ctx, suspects); err != nil || len(changed) == 0 {
			s.unaudited++
			return nil, err
		}
	}
	return s.audit(ctx, touched)
}

func (s *snapshot) explains(touched *footprint, t *table) bool {
	return touched.opaque != "" || touched.draws[t.BareName] || touched.writes[t.BareName] && !s.detached[t.BareName]
}

// onTrust reports whether schedules have run whose start only the footprints vouch for.
func (s *snapshot) onTrust() bool { return s.unaudited > 0 || len(s.detached) > 0 }

// audit looks at the catalog and at every table, and returns those that have changed for the first time.
func (s *snapshot) audit(ctx context.Context, touched *footprint) (changed []*table, err error) {
	var catalog string
	if err := s.conn.QueryRow(ctx, catalogSQL).Scan(&catalog); err != nil {
		return nil, err
	}
	altered := catalog != s.catalog
	if !altered {
		changed, err = s.changedAmong(ctx, s.watched())
	}
	if altered && touched.opaque == "" || slices.ContainsFunc(changed, func(t *table) bool { return !s.explains(touched, t) }) {
		if s.wary = true; s.onTrust() {
			return nil, errStale
		}
	}
	s.unaudited = 0
	if altered {
		return nil, cmp.Or(err, errors.New("the actors change more than rows and sequences"))
	}
	return changed, err
}

// watched returns the tables that are not refilled.
func (s *snapshot) watched() []*table {
	return s.those(func(t *table) bool { return !t.written && t.Kind != "p" })
}

func (s *snapshot) changedAmong(ctx context.Context, tables []*table) (changed []*table, err error) {
	prints, err := s.prints(ctx, tables)
	for i, now := range prints {
		if now != tables[i].print {
			changed = append(changed, tables[i])
		}
	}
	return changed, err
}

// prints gives a fingerprint for each table, which even a write that was rolled back changes.
func (s *snapshot) prints(ctx context.Context, tables []*table) ([]string, error) {
	var queries []string
	for i, t := range tables {
		query := `SELECT %d, concat_ws(' ', pg_relation_filenode(%[2]d), pg_relation_size(%[2]d), sum(xmin::text::bigint)) FROM ONLY %s`
		switch {
		case t.Kind == "S":
			query = `SELECT %d, format('SELECT setval(%d, %%s, %%L);', last_value, is_called) FROM %s`
		case t.Blank:
			query = `SELECT %d, concat_ws(' ', pg_relation_filenode(%[2]d), pg_relation_size(%[2]d))`
		}
		queries = append(queries, fmt.Sprintf(query, i, t.OID, t.Name))
	}
	if queries == nil {
		return nil, nil
	}
	return s.column(ctx, "SELECT print FROM ("+strings.Join(queries, " UNION ALL ")+") tables (n, print) ORDER BY n")
}
