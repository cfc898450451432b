package pgserver

import (
	"context"
	"fmt"
	"regexp"

	"github.com/pguow/pguow/internal/failure"
)

var mentionsExtension = regexp.MustCompile(`(?i)\bextension\b`)

// prepareToShare takes the lock on extensions, if the script runs in a scratch schema that shares them.
func (s *script) prepareToShare(ctx context.Context) (unlock func(), err error) {
	if _, s.shares, err = scratchSchema(ctx, s.conn); err != nil || !s.shares {
		return func() {}, err
	}
	if unlock, err = lockExtensions(ctx, s.conn); err != nil {
		return nil, err
	}
	if err := s.exec(ctx, createExtensionSchema); err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}

func explainMissingName(err error) error {
	if code := failure.Code(err); code != undefinedObject && code != undefinedFunction {
		return err
	}
	return fmt.Errorf("%w\nThe role may not create databases, so an extension in a schema such as public is off the search path: "+
		"qualify its names, or give the role CREATEDB", err)
}

// shareExtension has a CREATE EXTENSION accept one that another test has made, and put a new one where
// all tests find it. It returns other statements as they are.
func shareExtension(sql string) string {
	rest, creates := cutWords(sql, "create extension")
	if !creates {
		return sql
	}
	if !begins(rest, "if not exists") {
		sql = "CREATE EXTENSION IF NOT EXISTS" + rest
	}
	if !hasWords(rest, "schema") {
		sql += "\nSCHEMA " + extensionSchema // The line may end in a comment.
	}
	return sql
}
