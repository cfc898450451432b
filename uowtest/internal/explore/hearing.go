package explore

import (
	"bytes"
	"hash/maphash"
	"regexp"
)

// hearing sums up what the server has told an actor since the last step.
type hearing struct {
	answers  digest
	anyOrder digest // the same, whatever the order of the rows
	closed   bool   // a transaction has ended, an implicit one too
}

// listener is a session's place in the server's answers.
type listener struct {
	ignored  []bool // for each statement under way, whether its rows are left out
	executed bool   // a statement has ended since the last ReadyForQuery
}

// ordinaryTag matches the commands whose effects a footprint covers.
var ordinaryTag = regexp.MustCompile(`^((SELECT|INSERT|UPDATE|DELETE|MERGE|COPY)[ \d]*|BEGIN|START TRANSACTION|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|` +
	`SET|SET CONSTRAINTS|RESET|SHOW|LOCK TABLE|CALL|DO|NOTIFY|DEALLOCATE( ALL)?)$`)

// hear adds a message to h. It returns the tag of a command that is not an ordinary one.
func (l *listener) hear(h *hearing, kind byte, body []byte) (oddCommand string) {
	switch kind {
	case 'D': // DataRow
		if len(l.ignored) > 0 && l.ignored[0] {
			return ""
		}
	case 'C': // CommandComplete
		tag := bytes.TrimSuffix(body, []byte{0})
		l.ignored, l.executed = l.ignored[min(1, len(l.ignored)):], true
		h.closed = h.closed || string(tag) == "COMMIT"
		if !ordinaryTag.Match(tag) {
			oddCommand = string(tag)
		}
	case 'I': // EmptyQueryResponse, as to a ping
		l.ignored = l.ignored[min(1, len(l.ignored)):]
		return ""
	case 'Z': // ReadyForQuery
		h.closed = h.closed || l.executed && string(body) == "I"
		l.ignored, l.executed = nil, false
		return ""
	case 'E': // ErrorResponse: a procedure may have committed before it
		l.executed = true
		body = words(body)
	case 'N': // NoticeResponse
		body = words(body)
	case 'd': // CopyData
	default:
		return ""
	}
	message := digest(maphash.Bytes(digestSeed, body))
	h.answers, h.anyOrder = h.answers.and(message), h.anyOrder+message
	return oddCommand
}

// words leaves out of an error the place in the server's source, of which one error can have several.
func words(body []byte) (kept []byte) {
	for field := range bytes.SplitAfterSeq(body, []byte{0}) {
		if len(field) > 0 && !bytes.ContainsAny(field[:1], "FLR") {
			kept = append(kept, field...)
		}
	}
	return kept
}
