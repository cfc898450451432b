// Package sqlcstore holds what sqlc generates from queries.sql, in its database/sql mode.
package sqlcstore

//go:generate go run github.com/sqlc-dev/sqlc/cmd/sqlc@v1.31.1 generate
