package wireproxy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// Message types, from the chapter "Message Formats" of PostgreSQL's manual.
const (
	msgBind          = 'B'
	msgClose         = 'C'
	msgDescribe      = 'D'
	msgExecute       = 'E'
	msgFunctionCall  = 'F'
	msgParse         = 'P'
	msgQuery         = 'Q'
	msgSync          = 'S'
	msgReadyForQuery = 'Z'
)

const (
	lengthSize = 4
	headerSize = 1 + lengthSize // the type, then the length; a start-up message has no type
	maxMessage = 1 << 30        // the server's own limit

	sslRequest = 80877103
	gssRequest = 80877104
)

var errBadLength = errors.New("wireproxy: impossible message length")

// appendMessage reads one message, whose header has the given size, onto the end of buf.
func appendMessage(buf []byte, r io.Reader, header int) ([]byte, error) {
	buf, err := appendBytes(buf, r, header)
	if err != nil {
		return buf, err
	}
	length := binary.BigEndian.Uint32(buf[len(buf)-lengthSize:])
	if length < lengthSize || length > maxMessage {
		return buf, errBadLength
	}
	return appendBytes(buf, r, int(length)-lengthSize)
}

func appendBytes(buf []byte, r io.Reader, n int) ([]byte, error) {
	buf = slices.Grow(buf, n)[:len(buf)+n]
	_, err := io.ReadFull(r, buf[len(buf)-n:])
	return buf, err
}

func asksForEncryption(startup []byte) bool {
	if len(startup) != 2*lengthSize {
		return false
	}
	code := binary.BigEndian.Uint32(startup[lengthSize:])
	return code == sslRequest || code == gssRequest
}

// statementLog follows the names of one connection's statements and portals, to know what it executes.
type statementLog struct {
	prepared, portals map[string]string // name to SQL
	executed          []string
}

func (s *statementLog) observe(kind byte, body []byte) {
	first, rest, _ := bytes.Cut(body, []byte{0})
	second, _, _ := bytes.Cut(rest, []byte{0})
	switch kind {
	case msgQuery:
		s.executed = append(s.executed, string(first))
	case msgParse:
		s.prepared[string(first)] = string(second)
	case msgBind:
		s.portals[string(first)] = s.prepared[string(second)]
	case msgExecute:
		s.executed = append(s.executed, s.portals[string(first)])
	case msgClose:
		if name, ok := bytes.CutPrefix(first, []byte("S")); ok {
			delete(s.prepared, string(name))
		} else if name, ok := bytes.CutPrefix(first, []byte("P")); ok {
			delete(s.portals, string(name))
		}
	}
}

// answerScanner finds the ends of the server's answers in a stream that arrives in arbitrary pieces.
type answerScanner struct {
	header   [headerSize]byte
	inHeader int // bytes of header seen
	bodyLeft int
}

// next consumes data up to the end of the first ReadyForQuery, if one ends in it, and otherwise all of it.
func (s *answerScanner) next(data []byte) (n int, ended bool) {
	for n < len(data) {
		if s.inHeader < headerSize {
			copied := copy(s.header[s.inHeader:], data[n:])
			n += copied
			if s.inHeader += copied; s.inHeader < headerSize {
				break
			}
			s.bodyLeft = max(int(binary.BigEndian.Uint32(s.header[1:]))-lengthSize, 0)
		}
		skipped := min(s.bodyLeft, len(data)-n)
		n += skipped
		if s.bodyLeft -= skipped; s.bodyLeft == 0 {
			s.inHeader = 0
			if s.header[0] == msgReadyForQuery {
				return n, true
			}
		}
	}
	return n, false
}
