// Package citus tests the library on a Citus coordinator with two workers, which the tests start from
// the server binaries that PGUOW_CITUS_BIN names. Without those, the tests that need no worker
// send the same statements to plain PostgreSQL, and the others are skipped.
package citus
