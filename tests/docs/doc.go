// Package docs has only tests: that the Go code in the docs is compiled, that their links lead
// somewhere, that their tables are complete, and that their warnings are true.
package docs
