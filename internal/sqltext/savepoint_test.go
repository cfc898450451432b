package sqltext

import "testing"

func TestParseSavepoint(t *testing.T) {
	for sql, want := range map[string]Savepoint{
		"SAVEPOINT Sp_1":                     {Set, "sp_1"},
		` /* a */ savepoint"A ""b""" ; -- c`: {Set, `A "b"`},
		"RELEASE a":                          {Release, "a"},
		"RELEASE SAVEPOINT a;":               {Release, "a"},
		"RELEASE savepoint":                  {Release, "savepoint"},
		"ROLLBACK TO a":                      {RollBack, "a"},
		"rollback work to savepoint É":       {RollBack, "É"},
	} {
		if got, ok := ParseSavepoint(sql); !ok || got != want {
			t.Errorf("%q: got %v, %v, want %v", sql, got, ok, want)
		}
	}
	for _, sql := range []string{"", "SAVEPOINT", "SAVEPOINT a; COMMIT", "SAVEPOINT a b", `SAVEPOINT "`, `SAVEPOINT "a""`, `SAVEPOINT ""`, "ROLLBACK", "ROLLBACK WORK", "ROLLBACK TO", "release-hold", "SELECT 1"} {
		if got, ok := ParseSavepoint(sql); ok {
			t.Errorf("%q: got %v", sql, got)
		}
	}
}
