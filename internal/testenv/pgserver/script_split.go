package pgserver

import "strings"

// splitter cuts a file of SQL into the pieces that psql would send, one at a time.
type splitter struct {
	rest string
	line int // of rest's first byte
}

// piece is a statement, or a line that is meant for psql itself.
type piece struct {
	Text      string   // with no final semicolon; psql's own begin with a backslash
	Line      int      // where Text begins, counted from 1
	Comments  []string // the "--" comments since the piece before, without the dashes and outer spaces
	CutsShort bool     // psql's own stands in a statement, which is dropped
	CopiesIn  bool     // it is a COPY FROM stdin
	Rows      string   // the lines that such a COPY reads
}

func newSplitter(text string) *splitter {
	return &splitter{rest: strings.TrimPrefix(text, "\ufeff"), line: 1}
}

// next returns the next piece, or false at the end. Backslashes says whether they escape
// in plain strings, as they do while standard_conforming_strings is off.
func (s *splitter) next(backslashes bool) (piece, bool) {
	comments := s.skipGap()
	if s.rest == "" {
		return piece{}, false
	}
	p := piece{Line: s.line, Comments: comments}
	end := statementEnd(s.rest, backslashes)
	p.Text = s.advance(end)
	if strings.HasPrefix(end, `\`) {
		command, rest, _ := strings.Cut(end, "\n")
		p.Text, p.Line, p.CutsShort = strings.TrimSpace(command), s.line, p.Text != ""
		s.advance(rest)
	} else if p.CopiesIn = begins(p.Text, "copy") && !begins(p.Text, "copy (") && hasWords(p.Text, "from stdin"); p.CopiesIn {
		p.Rows = s.cutRows()
	}
	return p, true
}

// advance moves on to rest, and returns what it passed.
func (s *splitter) advance(rest string) (passed string) {
	passed = s.rest[:len(s.rest)-len(rest)]
	s.rest, s.line = rest, s.line+strings.Count(passed, "\n")
	return passed
}

// skipGap passes the white space, comments and semicolons between statements.
func (s *splitter) skipGap() (comments []string) {
	for {
		s.advance(strings.TrimLeft(s.rest, whiteSpace+";"))
		rest, found := skipComment(s.rest)
		if !found {
			return comments
		}
		if text, dashes := strings.CutPrefix(s.advance(rest), "--"); dashes {
			comments = append(comments, strings.TrimSpace(text))
		}
	}
}

// cutRows takes out the lines after this one, up to a "\." or the end. The rest of this line runs after them.
func (s *splitter) cutRows() (rows string) {
	sameLine, below, _ := strings.Cut(s.rest, "\n")
	size, end := 0, 0
	for line := range strings.Lines(below) {
		if end += len(line); strings.TrimRight(line, "\r\n") == `\.` {
			break
		}
		size = end
	}
	if skipBlank(strings.TrimPrefix(sameLine, ";")) == "" {
		s.advance(below[end:])
	} else {
		s.rest = sameLine + strings.Repeat("\n", 1+strings.Count(below[:end], "\n")) + below[end:]
	}
	return below[:size]
}

// statementEnd returns s from the semicolon that ends its first statement, or from a backslash that comes sooner.
func statementEnd(s string, backslashes bool) string {
	routine := begins(s, "create function", "create procedure", "create or replace function", "create or replace procedure")
	depth, inBody, previous := 0, false, ""
	for s != "" {
		token, rest := cutToken(s, backslashes)
		switch {
		case token == `\`, token == ";" && depth == 0 && !inBody:
			return skipBlank(s)
		case token == "(":
			depth++
		case token == ")" && depth > 0:
			depth--
		case routine && depth == 0 && strings.EqualFold(previous, "begin") && strings.EqualFold(token, "atomic"):
			inBody, token = true, ";"
		case previous == ";" && strings.EqualFold(token, "end"): // Elsewhere it ends a CASE, or is a name.
			inBody = false
		case token == "/" && strings.HasPrefix(rest, "*"): // an open comment
			return ""
		}
		s, previous = rest, token
	}
	return ""
}
