package bank

import (
	"context"
	"errors"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/uow"
)

const (
	accountCount   = 24
	openingBalance = 1000

	// The ledger has no unique key: that would hide a repeat.
	schema = `
CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0), version bigint NOT NULL);
CREATE TABLE ledger (op text NOT NULL, source bigint NOT NULL, target bigint NOT NULL, cents bigint NOT NULL);
INSERT INTO accounts SELECT id, 1000, 0 FROM generate_series(1, 24) id;`

	addSQL    = `UPDATE accounts SET balance = balance + $2, version = version + 1 WHERE id = $1`
	recordSQL = `INSERT INTO ledger VALUES ($1, $2, $3, $4)`
	wholeSQL  = `WITH recorded AS (` + recordSQL + `), locked AS (SELECT id FROM accounts WHERE id IN ($2, $3) ORDER BY id FOR NO KEY UPDATE)
		UPDATE accounts SET balance = balance + CASE id WHEN $2 THEN -$4::bigint ELSE $4 END, version = version + 1 WHERE id = ANY(ARRAY(TABLE locked))`
)

type account struct{ ID, Balance, Version int64 }

var (
	accounts  = lockorder.NewTable[int64]("accounts", "id")
	versioned = optimistic.NewTable[account](accounts)

	errDeclined = errors.New("not enough funds")
)

func declined(err error) bool { return errors.Is(err, errDeclined) || failure.Code(err) == "23514" }

// A transfer is one operation, and its row in the ledger.
type transfer struct {
	Op                    string
	Source, Target, Cents int64
}

func (t transfer) row() []any { return []any{t.Op, t.Source, t.Target, t.Cents} }

func (t transfer) locked() uow.Options {
	return uow.Options{Locks: lockorder.Set{accounts.ForNoKeyUpdate(t.Source, t.Target)}}
}

func (t transfer) queue(tx *uow.Tx) {
	tx.Queue(addSQL, t.Source, -t.Cents)
	tx.Queue(addSQL, t.Target, t.Cents)
	tx.Queue(recordSQL, t.row()...)
}

// legs returns each account with what it gains, in key order.
func (t transfer) legs() [2][2]int64 {
	if t.Source < t.Target {
		return [2][2]int64{{t.Source, -t.Cents}, {t.Target, t.Cents}}
	}
	return [2][2]int64{{t.Target, t.Cents}, {t.Source, -t.Cents}}
}

// inParts makes each leg a unit inside the transfer's.
func inParts(join bool) style {
	return func(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error {
		return db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			watch(tx)
			for _, leg := range t.legs() {
				o := uow.Options{Join: join, Locks: lockorder.Set{accounts.ForNoKeyUpdate(leg[0])}}
				err := tx.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
					tx.Queue(addSQL, leg[0], leg[1])
					return nil
				})
				if err != nil && !join { // a unit that has joined must fail the transfer by itself
					return err
				}
			}
			tx.Queue(recordSQL, t.row()...)
			return nil
		})
	}
}

// A style makes a transfer. If it has a Tx, it first passes that to watch.
type style func(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error

const applyStyle = "Apply" // it has no hooks

var styles = map[string]style{
	"Do+Queue": func(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error {
		var source []account
		locks := lockorder.Set{accounts.ForNoKeyUpdate(t.Source).Into(&source), accounts.ForNoKeyUpdate(t.Target)}
		return db.Do(ctx, uow.Options{Locks: locks}, func(_ context.Context, tx *uow.Tx) error {
			if watch(tx); source[0].Balance < t.Cents {
				return errDeclined
			}
			t.queue(tx)
			return nil
		})
	},
	"Do+Exec": func(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error {
		return db.Do(ctx, t.locked(), func(ctx context.Context, tx *uow.Tx) error {
			watch(tx)
			if _, err := tx.Exec(ctx, recordSQL, t.row()...); err != nil {
				return err
			}
			if _, err := tx.Exec(ctx, addSQL, t.Target, t.Cents); err != nil {
				return err
			}
			_, err := tx.Exec(ctx, addSQL, t.Source, -t.Cents)
			return err
		})
	},
	"Run": func(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error {
		_, err := uow.Run(ctx, db, uow.Options{}, uow.Work[[]account, []account]{
			Read: func(ctx context.Context, q uow.Reader) ([]account, error) {
				return uow.Select[account](ctx, q, `SELECT * FROM accounts WHERE id IN ($1, $2) ORDER BY id = $2`, t.Source, t.Target)
			},
			Write: func(ctx context.Context, tx *uow.Tx, pair []account) ([]account, error) {
				watch(tx)
				pair[0].Balance -= t.Cents
				pair[1].Balance += t.Cents
				tx.Queue(recordSQL, t.row()...)
				return versioned.UpdateAll(ctx, tx, pair, "balance")
			},
		})
		return err
	},
	"Lock": func(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error {
		return db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			watch(tx)
			for _, id := range []int64{t.Source, t.Target} {
				if err := tx.Lock(ctx, accounts.ForNoKeyUpdate(id)); err != nil {
					return err
				}
			}
			t.queue(tx)
			return nil
		})
	},
	// BEGIN travels with the first write. The rows are in key order, since nothing is declared.
	"Lazy": func(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error {
		return db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			watch(tx)
			tx.Queue(recordSQL, t.row()...)
			for _, leg := range t.legs() {
				if _, err := tx.Exec(ctx, addSQL, leg[0], leg[1]); err != nil {
					return err
				}
			}
			return nil
		})
	},
	"OnlyStatement": func(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error {
		return db.Do(ctx, uow.Options{}, func(_ context.Context, tx *uow.Tx) error {
			watch(tx)
			tx.Queue(wholeSQL, t.row()...)
			return nil
		})
	},
	"uowsql": throughDatabaseSQL,
	"Inner":  inParts(false),
	"Join":   inParts(true),
	applyStyle: func(ctx context.Context, db *uow.DB, t transfer, _ func(*uow.Tx)) error {
		return db.Apply(ctx, t.locked(), uow.SQL(recordSQL, t.row()...), uow.SQL(addSQL, t.Target, t.Cents), uow.SQL(addSQL, t.Source, -t.Cents))
	},
}
