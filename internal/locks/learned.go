package locks

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pguow/pguow/internal/failure"
)

// Learned is the locks that attempts found on the way before they had to restart. The next one
// takes them together, as soon as it is in the scope where they were found. The zero value has none.
type Learned struct {
	requests map[Scope][]Request
	known    map[scopedTarget]bool
	useless  bool // they mean something else before the callback has run
}

type scopedTarget struct {
	scope  Scope
	target TargetID
}

// Requests returns the locks for the opening to declare.
func (l *Learned) Requests() []Request { return l.requests[Scope{}] }

// Due returns the locks that go before any other in scope, unless the attempt has found one there already.
func (l *Learned) Due(scope Scope, found []Found) []Request {
	due := l.requests[scope]
	if scope == (Scope{}) || len(due) == 0 {
		return nil
	}
	for _, f := range slices.Backward(found) {
		if f.Scope == scope {
			return nil
		}
	}
	return due
}

// Add takes what an attempt found, and returns its error, busy. If it found nothing
// new, the next one will not wait for the lock either, and the error says so.
func (l *Learned) Add(found []Found, busy error) error {
	if l.known == nil {
		l.requests, l.known = make(map[Scope][]Request), make(map[scopedTarget]bool)
	}
	before := len(l.known)
	for i := 0; i < len(found) && !l.useless; i++ {
		n, request, scope := len(l.known), found[i].Request, found[i].Scope
		if request.table == advisory { // no setting changes its meaning
			scope = Scope{}
		}
		plan, _ := NewPlan([]Request{request}) // it was planned before
		for target := range plan.Targets() {
			l.known[scopedTarget{scope, target.ID()}] = true
		}
		if len(l.known) > n {
			l.requests[scope] = append(l.requests[scope], request)
		}
	}
	if len(l.known) == before {
		return failure.Worded(busy.Error(), busy, failure.ErrNothingLearned)
	}
	return busy
}

// Review takes the error of an opening that declared the locks. The server took them later in the
// callback, so if it rejects one now, that depends on something that the callback does first, such
// as a setting made by a function. Review then drops them all, and asks for another attempt.
func (l *Learned) Review(err error) error {
	if _, locking := errors.AsType[*Error](err); len(l.Requests()) == 0 || !locking || !rejected(err) {
		return err
	}
	l.requests, l.useless = nil, true
	return fmt.Errorf("%w: %w: %w", failure.ErrBusy, failure.ErrNothingLearned, err)
}

// rejected reports whether the server found fault with a statement, and not with the moment.
func rejected(err error) bool {
	// The connection, a stale plan, a conflict, resources, a lock's wait, a cancel request.
	passing := []string{"08", "0A000", "40", "53", "55P03", "57"}
	code := failure.Code(err)
	return code != "" && !failure.Disconnected(err) && !slices.ContainsFunc(passing, func(prefix string) bool { return strings.HasPrefix(code, prefix) })
}
