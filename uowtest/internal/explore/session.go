package explore

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pguow/pguow/internal/wire"
)

// session is an actor's connection, above TLS. It holds back each request until
// the actor's turn, and each answer until the actor may run. It reads the
// server's side at once, so it knows when a statement has ended even if the
// actor has not looked.
type session struct {
	net.Conn
	actor *actor

	// All guarded by stage.mu.
	inbox         bytes.Buffer
	readErr       error
	readDeadline  time.Time
	writeDeadline time.Time
	pid           uint32
	connected     bool
	prepared      map[string]string // SQL by statement name
	unanswered    int               // requests that have yet to get their ReadyForQuery
	unsynced      bool              // a pipeline has begun a request and not ended it
	ending        bool              // closing; the server has yet to let go of its locks
	inTx          bool
	scratch       bool       // in a transaction that a unit has begun only to prepare statements
	holder        *holder    // nil while in the pool
	last          event      // the statement sent last
	txSite        string     // where the transaction began
	txOrigin      string     // its first real statement and site, which tell one transaction's code from another's
	blockers      []*session // as of the last poll
	listener
}

func newSession(a *actor, conn net.Conn) *session {
	s := &session{Conn: conn, actor: a, prepared: map[string]string{}}
	a.stage.mu.Lock()
	defer a.stage.mu.Unlock()
	if a.stage.aborted {
		_ = conn.Close()
	}
	a.stage.sessions = append(a.stage.sessions, s)
	go s.receive()
	return s
}

// busy reports whether the server has work to do for the session.
func (s *session) busy() bool { return s.connected && (s.unanswered > 0 || s.unsynced || s.ending) }

func (s *session) inUse() bool { return s.holder != nil || s.inTx }

func (s *session) Write(p []byte) (int, error) {
	if err := s.admit(p); err != nil {
		return 0, err
	}
	return s.Conn.Write(p)
}

// admit returns when the request may go to the server, and notes what it asks.
func (s *session) admit(p []byte) error {
	a, st := s.actor, s.actor.stage
	st.mu.Lock()
	defer st.mu.Unlock()
	if !s.connected && a != st.checker && bytes.Contains(p, []byte("transaction_isolation")) && !strings.Contains(st.dsn, "transaction_isolation") {
		st.oddity = "a connection's own isolation level"
	}
	if !s.connected || s.readErr != nil {
		return nil
	}
	req := parseRequest(p, s.prepared)
	if len(req.executes)+len(req.prepares) > 0 {
		if !a.free() && !s.busy() {
			if err := a.awaitTurn(&s.writeDeadline); err != nil {
				return err
			}
		}
		s.note(req, callSite())
	}
	s.unanswered += req.answers
	s.unsynced = req.answers == 0 && (s.unsynced || len(req.executes)+len(req.prepares) > 0)
	s.ending = s.ending || req.terminates
	st.notify()
	return nil
}

func (s *session) note(req request, site string) {
	a := s.actor
	if !s.inTx {
		s.txSite, s.txOrigin = site, ""
	}
	a.preparing = nil
	if len(req.executes) == 0 {
		for _, sql := range req.prepares {
			s.last = event{kind: sent, actor: a.index, text: sql, site: site}
			a.preparing = append(a.preparing, s.last)
		}
	}
	for _, execution := range req.executes {
		sql := execution.sql
		s.ignored = append(s.ignored, strings.Contains(sql, unitSettings)) // its transaction's id is always new
		if a.stage.playing {
			a.stage.sent[sql] = true
		}
		if s.scratch = s.scratch || sql == wire.BeginScratch; s.scratch {
			s.scratch = sql != wire.EndScratch
			continue
		}
		if wire.Incidental(sql) {
			continue
		}
		s.last = event{kind: sent, actor: a.index, text: sql, args: execution.args, site: site}
		a.events = append(a.events, s.last)
		if private(sql) {
			continue
		}
		a.permitted = false
		if s.txOrigin == "" {
			s.txOrigin = site + " " + withoutLiterals(sql)
		}
	}
}

func (s *session) Read(p []byte) (int, error) {
	a, st := s.actor, s.actor.stage
	st.mu.Lock()
	defer st.mu.Unlock()
	for {
		mayRun := a.free() || st.current == a || s.ending || !s.connected || st.aborted
		switch {
		case mayRun && s.inbox.Len() > 0:
			return s.inbox.Read(p)
		case mayRun && s.readErr != nil:
			return 0, s.readErr
		case passed(s.readDeadline):
			st.upset = st.upset || !mayRun
			return 0, os.ErrDeadlineExceeded
		}
		st.waitUntil(s.readDeadline)
	}
}

// receive moves the server's messages to the inbox until the connection ends.
func (s *session) receive() {
	st := s.actor.stage
	from := bufio.NewReader(s.Conn)
	for {
		message, err := readMessage(from)
		st.mu.Lock()
		if err != nil {
			s.readErr = err
			st.sessions = slices.DeleteFunc(st.sessions, func(other *session) bool { return other == s })
			st.notify()
			st.mu.Unlock()
			_ = s.Conn.Close()
			return
		}
		s.inbox.Write(message)
		s.observe(message[0], message[headerLen:])
		if from.Buffered() == 0 || message[0] == 'Z' {
			st.notify()
		}
		st.mu.Unlock()
	}
}

func readMessage(from *bufio.Reader) ([]byte, error) {
	header, err := from.Peek(headerLen)
	if err != nil {
		return nil, err
	}
	message := make([]byte, max(headerLen, messageLen(header)))
	_, err = io.ReadFull(from, message)
	return message, err
}

func (s *session) observe(kind byte, body []byte) {
	if st := s.actor.stage; s.connected && st.playing {
		st.oddity = cmp.Or(st.oddity, s.hear(&s.actor.heard, kind, body))
	}
	switch {
	case kind == 'K' && len(body) >= 4: // BackendKeyData
		s.pid = binary.BigEndian.Uint32(body)
	case kind == 'Z' && len(body) == 1: // ReadyForQuery
		s.connected, s.inTx, s.blockers = true, body[0] != 'I', nil
		s.scratch = s.scratch && body[0] == 'T'
		s.unanswered = max(0, s.unanswered-1)
	case kind == 'E' && s.connected: // ErrorResponse
		var e pgproto3.ErrorResponse
		if e.Decode(body) == nil {
			s.observeError(e)
		}
	}
}

func (s *session) observeError(e pgproto3.ErrorResponse) {
	a, st := s.actor, s.actor.stage
	a.permitted = false // even a failed prepare aborts the transaction, which frees its locks
	a.errors = append(a.errors, event{kind: rejected, actor: a.index, code: e.Code, text: fmt.Sprintf("%s (SQLSTATE %s)", e.Message, e.Code)})
	s.ending = s.ending || e.SeverityUnlocalized == "FATAL"

	// The routine tells a real timeout or deadlock from NOWAIT or RAISE.
	const lockTimeout = "55P03"
	switch {
	case e.Routine == "DeadLockReport":
		// The server refuses at once to upgrade a lock for which another holder
		// waits. Any other deadlock it finds only if the run is slow to.
		st.upset = st.upset || a.blockers != 0 || strings.Contains(e.Detail, "transaction")
		a.problem = deadlock(reportedCycle(s, e.Detail))
	case e.Routine == "ProcessInterrupts" && (e.Code == lockTimeout || a.blockers != 0):
		st.upset = true
	}
}

// Close leaves the reading side open, to learn when the backend has gone.
func (s *session) Close() error {
	st := s.actor.stage
	st.mu.Lock()
	s.ending = true
	connected := s.connected
	st.notify()
	st.mu.Unlock()
	if conn, ok := s.Conn.(interface{ CloseWrite() error }); ok && connected && conn.CloseWrite() == nil {
		return nil
	}
	_ = s.Conn.Close() // receive may have closed it
	return nil
}

func (s *session) SetDeadline(t time.Time) error {
	s.setDeadline(&s.readDeadline, t)
	return s.SetWriteDeadline(t)
}

func (s *session) SetReadDeadline(t time.Time) error {
	s.setDeadline(&s.readDeadline, t)
	return nil
}

func (s *session) SetWriteDeadline(t time.Time) error {
	s.setDeadline(&s.writeDeadline, t)
	return s.Conn.SetWriteDeadline(t)
}

func (s *session) setDeadline(deadline *time.Time, t time.Time) {
	st := s.actor.stage
	st.mu.Lock()
	defer st.mu.Unlock()
	*deadline = t
	st.changed.Broadcast()
}
