// Package entstore is the client that ent generates from ./schema.
package entstore

//go:generate go run -mod=mod entc.go
//go:generate go mod tidy
