package explore

import (
	"bytes"
	"encoding/binary"
	"regexp"
	"strings"
)

// headerLen covers a protocol message's type byte and length.
const headerLen = 5

func messageLen(header []byte) int { return 1 + int(binary.BigEndian.Uint32(header[1:])) }

// request is what one write to the server asks of it.
type request struct {
	prepares   []string
	executes   []execution
	answers    int // how many ReadyForQuery messages it will get
	terminates bool
}

// execution is a statement, with its arguments as they were sent.
type execution struct{ sql, args string }

// ping is sent by pgx whenever a connection has been idle for a while, so it is no step.
const ping = "-- ping"

// parseRequest reads whole frontend messages, which is how pgx writes them, and
// adds the statements that they prepare to prepared.
func parseRequest(p []byte, prepared map[string]string) (req request) {
	for len(p) >= headerLen && messageLen(p) >= headerLen && messageLen(p) <= len(p) {
		kind, body := p[0], p[headerLen:messageLen(p)]
		p = p[messageLen(p):]
		first, rest, _ := bytes.Cut(body, []byte{0})
		second, args, _ := bytes.Cut(rest, []byte{0})
		switch kind {
		case 'Q': // Query: SQL
			req.answers++
			if string(first) != ping {
				req.executes = append(req.executes, execution{sql: string(first)})
			}
		case 'P': // Parse: name, SQL
			prepared[string(first)] = string(second)
			req.prepares = append(req.prepares, string(second))
		case 'B': // Bind: portal, name, arguments
			req.executes = append(req.executes, execution{prepared[string(second)], string(args)})
		case 'S': // Sync
			req.answers++
		case 'X': // Terminate
			req.terminates = true
		}
	}
	return req
}

var privateStatement = regexp.MustCompile(`(?i)^\s*(begin|start\s+transaction|savepoint|release|set\s+local|set\s+transaction)\b[^;]*;?\s*$`)

// private reports whether sql takes no lock and no snapshot. No other actor can
// tell when it ran, so it shares a step with the statement after it. So do a unit's
// settings, which on a warm connection travel with that statement.
func private(sql string) bool {
	return privateStatement.MatchString(sql) || strings.Contains(sql, unitSettings) || strings.HasPrefix(sql, "SELECT set_config($")
}
