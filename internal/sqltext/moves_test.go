package sqltext

import "testing"

func TestMovesNames(t *testing.T) {
	for sql, want := range map[string]bool{
		`SET LOCAL search_path = a`:                   true,
		`/* x */ set "search_path" to a`:              true,
		`SET SCHEMA 'a'`:                              true,
		`SELECT 1; SET LOCAL ROLE a`:                  true,
		`SET LOCAL SESSION AUTHORIZATION a`:           true,
		`RESET ALL`:                                   true,
		`SELECT set_config('role', $1, true)`:         true,
		`SELECT SET_CONFIG( $1, $2, true)`:            true,
		`SELECT set_config('app.user', $1, true)`:     false,
		`SET LOCAL statement_timeout = 5`:             false,
		`SET LOCAL role.name = a`:                     false,
		`UPDATE users SET role = 'a'`:                 false,
		`SELECT current_setting('search_path')`:       false,
		`INSERT INTO notes VALUES ('; SET ROLE a; ')`: false,
		`SET`: false,
	} {
		if got := MovesNames(sql); got != want {
			t.Errorf("MovesNames(%q) = %v", sql, got)
		}
	}
}
