// Package citus tests the library on a Citus coordinator with two workers. The tests start their own
// cluster from the server binaries that PGUOW_CITUS_BIN names, and are skipped without it.
package citus
