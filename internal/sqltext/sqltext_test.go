package sqltext

import "testing"

func TestClassify(t *testing.T) {
	for want, statements := range map[Kind][]string{
		Plain: {
			"SELECT 1", "select 1;", " \n(SELECT 1) ; -- done", "-- name: Get :one\nUPDATE t SET a = 1", "WITH x AS (SELECT 1) TABLE x",
			"SELECT ';commit'", `SELECT ";commit"`, "SELECT 'it''s; commit'", `SELECT E'\'; commit'`, "SELECT $$; commit$$",
			"SELECT $a$ $$; commit $a$", "SELECT 1 /* /* nested */ ; commit */", "SELECT 1 -- ; commit", "SELECT CASE WHEN true THEN 1 END",
			"INSERT INTO commit_log VALUES ($1)",
		},
		Solo: {
			"", "-- nothing", "CREATE TABLE t (a int)", "SET LOCAL x.y = 1", "SELECT 1; SELECT 2", "by_name", "commitment", "CALL p()", "release-hold", "end session",
			"DO $$ BEGIN PERFORM 1; END $$", "PREPARE p AS SELECT 1", "CREATE FUNCTION f() RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT 1; END",
		},
		Control: {
			"COMMIT", "commit and chain", "End", "ABORT", "ROLLBACK TO x", "BEGIN", "BEGIN DEFERRABLE,READ WRITE", "START TRANSACTION", "SAVEPOINT x", "RELEASE x",
			"PREPARE /* */ TRANSACTION 'x'", ";;COMMIT", "/* a /* b */ c */COMMIT", "-- x\rCOMMIT", "\f\vCOMMIT", "SELECT 1;COMMIT",
			`SELECT '\'; COMMIT`, "SELECT $1; COMMIT; SELECT $1", "SELECT a$b$; COMMIT; SELECT a$b$", `SELECT type'\'; COMMIT`,
			"CREATE FUNCTION f() RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT 1; END; END",
			"CREATE PROCEDURE p() LANGUAGE sql BEGIN ATOMIC END; END", "SELECT begin atomic FROM t; END",
		},
	} {
		for _, sql := range statements {
			if got := Classify(sql); got != want {
				t.Errorf("Classify(%q) = %d, want %d", sql, got, want)
			}
		}
	}
}
