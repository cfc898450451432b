package connstring

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"unicode"

	"github.com/jackc/pgx/v5/pgconn"
)

// Explain returns an error from connecting with s, made fit to show. If it may quote a piece of the password,
// it is built anew, so that no cause does either. It keeps the SQLSTATE, and what retry.Classify looks for.
func (s *String) Explain(err error) error {
	connect, ok := errors.AsType[*pgconn.ConnectError](err)
	if !ok {
		return err
	}
	connect.Config = connect.Config.Copy()
	connect.Config.Password = ""

	refusal, refused := errors.AsType[*pgconn.PgError](err)
	quotes := func(p param) bool { return p.doubtful && mayQuote(err.Error(), p.name) }
	if !s.doubtful && (!refused || !slices.ContainsFunc(s.params, quotes)) {
		if refused && s.blamed(refusal) != nil {
			return fmt.Errorf("%w: correct that parameter of the connection string, or remove it if it is another driver's", err)
		}
		return err
	}

	cause := networkCause(err)
	if refused {
		cause = &pgconn.PgError{
			Severity: refusal.Severity, SeverityUnlocalized: refusal.SeverityUnlocalized,
			Code: refusal.Code, Routine: refusal.Routine, Message: s.reword(refusal),
		}
	}
	text := fmt.Sprintf("failed to connect: %v (details are left out, as they may hold a piece of the password); %s", cause, s.escaping())
	return &reworded{text, connectError(connect.Config, cause)}
}

// mayQuote allows for a server that shortens a name, or changes its case or its encoding.
func mayQuote(message, name string) bool {
	return strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII || !unicode.IsPrint(r) }) ||
		strings.Contains(strings.ToLower(message), strings.ToLower(name[:min(len(name), 16)]))
}

// blamed returns the parameter that PostgreSQL or PgBouncer has refused, if any.
func (s *String) blamed(refusal *pgconn.PgError) *param {
	if !slices.Contains([]string{"42704", "42602", "22023", "55P02", "08P01"}, refusal.Code) {
		return nil
	}
	for _, p := range s.params {
		if p.position > 0 && !driverParams[p.name] &&
			(strings.Contains(refusal.Message, `"`+p.name+`"`) || strings.HasSuffix(refusal.Message, ": "+p.name)) {
			return &p
		}
	}
	return nil
}

func (s *String) reword(refusal *pgconn.PgError) string {
	if p := s.blamed(refusal); p != nil {
		return "the server does not take " + s.call(*p)
	}
	switch refusal.Code {
	case "28P01":
		return "password authentication failed"
	case "28000":
		return "the user does not exist, or may not connect from here"
	case "3D000":
		return "the database does not exist"
	case "53300":
		return "too many connections"
	case "57P01", "57P02", "57P03":
		return "the server is starting or stopping"
	}
	return "the server refused the connection"
}

// networkCause returns what went wrong, without the address.
func networkCause(err error) error {
	for _, plain := range []error{
		context.Canceled, context.DeadlineExceeded, pgconn.ErrReadOnlyConnection, pgconn.ErrStandbyConnection, io.EOF, io.ErrUnexpectedEOF,
	} {
		if errors.Is(err, plain) {
			return plain
		}
	}
	network, ok := errors.AsType[net.Error](err)
	if !ok {
		return errors.New("TLS, authentication or target_session_attrs could not be agreed on")
	}
	cause := errors.New("the host cannot be found or reached")
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		cause = errno
	} else if network.Timeout() {
		cause = os.ErrDeadlineExceeded
	}
	return &net.OpError{Op: "connect", Err: cause}
}

// connectError wraps cause in a *pgconn.ConnectError, which tells callers that no statement was sent.
// Only pgx can make one, so it is given a lookup that fails with cause. Nothing reaches the network.
func connectError(config *pgconn.Config, cause error) error {
	config = config.Copy()
	config.Host, config.Port, config.User, config.Database = "", 0, "", ""
	config.Fallbacks, config.TLSConfig, config.RuntimeParams = nil, nil, nil
	config.LookupFunc = func(context.Context, string) ([]string, error) { return nil, cause }
	_, err := pgconn.ConnectConfig(context.Background(), config)
	return err
}
