// Package incontext holds, as tests, the code that docs/context.md quotes.
package incontext
