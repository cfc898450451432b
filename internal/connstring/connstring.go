// Package connstring reads connection strings for the library, the command and the test kit.
//
// pgx decides what a string means. This package takes off what a .env file or a shell left around it,
// refuses what pgx would send to the wrong server, and keeps the password out of errors. In a malformed
// string any word may be a piece of the password, so an error quotes only what cannot be.
package connstring

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// String is a connection string that pgx has accepted.
type String struct {
	// Config is the caller's to change.
	Config *pgxpool.Config

	text     string
	url      *urlParts // nil for keywords
	params   []param
	doubtful bool
}

// A param is one setting, from a keyword, a URL's query or another part of a URL.
type param struct {
	name, value string
	// position counts keywords, or the parameters of a query, from 1. It is 0 for the rest of a URL.
	position int
	// doubtful means that the name may be a piece of the password.
	doubtful bool
}

// Parse reads a URL or keywords. What they leave out comes from the PG* variables.
// The error says what is wrong and what to write; the caller adds where the string came from.
func Parse(text string) (*String, error) {
	s, err := parse(text)
	if err != nil {
		return nil, &reworded{err.Error(), pgconn.NewParseConfigError("the connection string", "not valid", err)}
	}
	return s, nil
}

func parse(text string) (s *String, err error) {
	s = &String{}
	if s.text, err = unwrap(text); err != nil {
		return nil, err
	}
	if scheme := urlScheme.FindString(s.text); scheme != "" {
		err = s.readURL(scheme)
	} else {
		err = s.readKeywords()
	}
	if err != nil {
		return nil, err
	}
	for _, p := range s.params {
		if err := s.check(p); err != nil {
			return nil, err
		}
	}
	if s.Config, err = pgxpool.ParseConfig(s.text); err != nil {
		return nil, s.explainParse(err)
	}
	if s.Config.HealthCheckPeriod <= 0 { // The pool would panic, on a goroutine of its own.
		return nil, badValue("pool_health_check_period")
	}
	return s, s.checkEnvironment()
}

// Text returns the string as pgx takes it, password included.
func (s *String) Text() string { return s.text }

// Doubtful reports whether the host, user, database or another value may hold a piece of the
// password. Until a connection has succeeded, no message may show them.
func (s *String) Doubtful() bool { return s.doubtful }

// With returns the string with settings replaced, given as pairs of a name and a value that needs
// no escaping. A host is followed by its port.
func (s *String) With(pairs ...string) (*String, error) {
	if s.url != nil {
		return Parse(s.url.with(pairs))
	}
	text := s.text
	for i := 0; i < len(pairs); i += 2 {
		text += " " + pairs[i] + "=" + pairs[i+1] // The last one counts.
	}
	changed, err := Parse(text)
	if err == nil && len(changed.params) != len(s.params)+len(pairs)/2 {
		return nil, errors.New("the last keyword has no value: remove it, or write '' for an empty one")
	}
	return changed, err
}

var word = regexp.MustCompile(`\w+`)

// explainParse takes from pgx's error only the name of a parameter: the rest quotes the string.
func (s *String) explainParse(err error) error {
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		if s.doubtful {
			return fmt.Errorf("a file that it names cannot be read: %w; %s", file.Err, s.escaping())
		}
		return fmt.Errorf("a file that it names cannot be read: %w", file)
	}
	if parse, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
		parse.ConnString = ""
	}
	complaint := err.Error()
	if strings.Contains(complaint, "failed to parse as") {
		return s.malformed()
	}
	for _, name := range word.FindAllString(complaint, -1) {
		if name == "port" {
			return fmt.Errorf("the port must be a number from 1 to 65535, one for all hosts or one for each; %s", s.escaping())
		}
		if driverParams[name] {
			return badValue(name)
		}
	}
	return errors.New("its TLS settings cannot be used: check sslrootcert, sslcert, sslkey and sslpassword")
}

func badValue(name string) error {
	if want, ok := wantedValues[name]; ok {
		return fmt.Errorf("%s must be %s", name, want)
	}
	return fmt.Errorf("%s has a value that cannot be used: correct it, or leave it out", name)
}

func (s *String) malformed() error {
	return fmt.Errorf(`expected postgres://user:password@host:5432/database?name=value or "host=... user=... dbname=..."; %s`, s.escaping())
}

func (s *String) escaping() string {
	if s.url != nil {
		return "in a URL's user, password and other values, write @ as %40, / as %2F, ? as %3F, & as %26, = as %3D, % as %25 and a space as %20"
	}
	return `put a value that is empty or has spaces in single quotes, with \' and \\ inside`
}

// reworded has a text of its own, and a cause for errors.Is and errors.As.
type reworded struct {
	text  string
	cause error
}

func (e *reworded) Error() string { return e.text }
func (e *reworded) Unwrap() error { return e.cause }
