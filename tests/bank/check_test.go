package bank

import (
	"fmt"
	"slices"
	"testing"
)

// books is what the database holds after a run.
type books struct {
	accounts []account
	ledger   []transfer
}

// An anomaly is a way in which the history and the books disagree.
type anomaly string

const (
	repeated      anomaly = "applied more than once"
	falseNil      anomaly = "nil, but not applied"
	falseError    anomaly = "an error, but applied"
	wrongHooks    anomaly = "the wrong hooks ran"
	unrecorded    anomaly = "in the ledger, but no one made it"
	notRetried    anomaly = "an error that no fault should cause"
	wrongBalance  anomaly = "a balance that the ledger does not explain"
	moneyAppeared anomaly = "the sum has changed"
)

// check returns the cases of each anomaly.
func check(history []record, b books) map[anomaly][]string {
	found := map[anomaly][]string{}
	note := func(holds bool, a anomaly, subject any) {
		if holds {
			found[a] = append(found[a], fmt.Sprintf("%+v", subject))
		}
	}

	applied, moved := map[transfer]int{}, map[int64]int64{}
	for _, t := range b.ledger {
		applied[t]++
		moved[t.Source] -= t.Cents
		moved[t.Target] += t.Cents
	}
	for _, r := range history {
		times := applied[r.Transfer]
		delete(applied, r.Transfer)
		definite := r.Answer != committed && r.Answer != unknown
		note(times > 1, repeated, r)
		note(r.Answer == committed && times == 0, falseNil, r)
		note(definite && times > 0, falseError, r)
		note(!r.hooksFit(), wrongHooks, r)
		note(r.Answer == unexpected, notRetried, r)
	}
	for t := range applied {
		note(true, unrecorded, t)
	}
	var sum int64
	for _, a := range b.accounts {
		sum += a.Balance
		note(a.Balance != openingBalance+moved[a.ID], wrongBalance, a)
	}
	note(sum != openingBalance*int64(len(b.accounts)), moneyAppeared, sum)
	return found
}

func (r record) hooksFit() bool {
	switch {
	case r.Style == applyStyle, r.Answer == unknown:
		return r.CommitHooks == 0 && r.RollbackHooks == 0
	case r.Answer == committed:
		return r.CommitHooks == 1 && r.RollbackHooks == 0
	case r.Answer == refused:
		return r.CommitHooks == 0 && r.RollbackHooks == 1
	}
	return r.CommitHooks == 0 && r.RollbackHooks <= 1 // the last attempt may have ended before its callback
}

func TestCheckFindsEachAnomaly(t *testing.T) {
	one := transfer{"one", 1, 2, 5}
	after := func(times int64) books {
		return books{
			[]account{{ID: 1, Balance: openingBalance - 5*times}, {ID: 2, Balance: openingBalance + 5*times}},
			slices.Repeat([]transfer{one}, int(times)),
		}
	}
	saw := func(a answer, commitHooks int) []record {
		return []record{{Transfer: one, Answer: a, CommitHooks: commitHooks}}
	}
	for _, c := range []struct {
		history []record
		books   books
		want    []anomaly
	}{
		{saw(committed, 1), after(1), nil},
		{saw(unknown, 0), after(0), nil},
		{saw(unknown, 0), after(1), nil},
		{saw(cancelled, 0), after(0), nil},
		{saw(unknown, 0), after(2), []anomaly{repeated}},
		{saw(committed, 1), after(0), []anomaly{falseNil}},
		{saw(cancelled, 0), after(1), []anomaly{falseError}},
		{saw(committed, 0), after(1), []anomaly{wrongHooks}},
		{saw(committed, 2), after(1), []anomaly{wrongHooks}},
		{saw(unknown, 1), after(1), []anomaly{wrongHooks}},
		{saw(exhausted, 1), after(0), []anomaly{wrongHooks}},
		{saw(unexpected, 0), after(0), []anomaly{notRetried}},
		{nil, after(1), []anomaly{unrecorded}},
		{nil, books{accounts: after(1).accounts}, []anomaly{wrongBalance}},
		{nil, books{accounts: after(1).accounts[:1]}, []anomaly{wrongBalance, moneyAppeared}},
	} {
		found := check(c.history, c.books)
		if len(found) != len(c.want) || slices.ContainsFunc(c.want, func(a anomaly) bool { return found[a] == nil }) {
			t.Errorf("%+v against %+v: found %v, want %v", c.history, c.books, found, c.want)
		}
	}
}
