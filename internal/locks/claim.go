package locks

// Claim is the row locks of one statement, as uowtest.CheckLocks needs to know them.
type Claim struct {
	Table  *Table
	Mode   Mode
	Tried  bool // it restarts the unit in place of waiting
	NoWait bool

	statement *Statement
}

func (s *Statement) claim() (Claim, bool) {
	return Claim{s.table, s.mode, s.whenTaken == restart, s.whenTaken == refuse, s}, s.table != advisory && len(s.entries) > 0
}

// ClaimOf returns the claim of a [Step] that locks rows.
func ClaimOf(step any) (Claim, bool) {
	switch s := step.(type) {
	case lock:
		return s.claim()
	case lockAll:
		return s.claim()
	case enforcement:
		return s.claim()
	}
	return Claim{}, false
}

// Claim returns that of the plan for an [Intent], which has one table.
func (p Plan) Claim() (Claim, bool) {
	if len(p) == 0 {
		return Claim{}, false
	}
	return p[0].claim()
}

// Rows returns the rest of a query for c's rows after its FROM, and what that calls their table.
func (c Claim) Rows() (from, alias string, args []any) {
	src := c.statement.source()
	return src.from, src.alias, c.statement.keyArgs()
}

// Explain words the failure of such a query as one of the lock.
func (c Claim) Explain(err error) error { return c.statement.Explain(err) }

// Declaration returns the table of r, or nil if r locks no rows.
func (r Request) Declaration() *Table {
	if r.table == advisory || r.Err() != nil {
		return nil
	}
	return r.table
}

// Undeclared returns the place in the order that a table has by its name alone.
func Undeclared(schema, name string) *Table { return &Table{schema: schema, name: name} }

// Schema returns the schema in the name, if there is one.
func (t *Table) Schema() string { return t.schema }

// Rank returns the rank.
func (t *Table) Rank() int { return t.rank }

// Precedes reports whether each row of t sorts before each row of other.
func (t *Table) Precedes(other *Table) bool { return position{table: t}.precedesTable(other) }
