// Package faults holds only tests. Each one loses a connection, a server or a context at a chosen
// moment, and compares the caller's answer with what the database holds.
//
// They run as an ordinary role, on servers of their own, and so ignore TEST_DATABASE_URL.
package faults
