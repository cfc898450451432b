// Package docs has only tests: that the Go code in the docs is compiled, and that their links lead somewhere.
package docs
