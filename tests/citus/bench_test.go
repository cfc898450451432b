package citus

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	. "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

type wallet struct{ Tenant, ID int64 }

var wallets = lockorder.NewTable[wallet]("wallets", "tenant", "id")

const (
	paySQL    = `UPDATE wallets SET balance = balance + $3 WHERE tenant = $1 AND id = $2`
	recordSQL = `INSERT INTO payments VALUES ($1, $2, $3, $4)`
)

var errPoor = errors.New("not enough funds")

func payInUnit(ctx context.Context, db *uow.DB, from, to wallet) error {
	var sender struct{ Balance int64 }
	return db.Do(ctx, with(wallets.ForNoKeyUpdate(from).Into(&sender), wallets.ForNoKeyUpdate(to)), func(_ context.Context, tx *uow.Tx) error {
		if sender.Balance < 1 {
			return errPoor
		}
		tx.Queue(paySQL, from.Tenant, from.ID, -1)
		tx.Queue(paySQL, to.Tenant, to.ID, 1)
		tx.Queue(recordSQL, from.Tenant, from.ID, to.Tenant, to.ID)
		return nil
	})
}

// payByHand locks in key order, with one statement for each shard.
func payByHand(ctx context.Context, db *uow.DB, from, to wallet) error {
	const lockSQL = `SELECT balance FROM wallets WHERE tenant = $1 AND id IN ($2, $3) ORDER BY id FOR NO KEY UPDATE`
	locks := [][]any{{from.Tenant, from.ID, to.ID}}
	if from.Tenant != to.Tenant {
		if locks = [][]any{{from.Tenant, from.ID, from.ID}, {to.Tenant, to.ID, to.ID}}; to.Tenant < from.Tenant {
			slices.Reverse(locks)
		}
	}
	return pgx.BeginFunc(ctx, db.Pool(), func(tx pgx.Tx) error {
		for _, args := range locks {
			rows, _ := tx.Query(ctx, lockSQL, args...) // CollectRows has the error
			if balances, err := pgx.CollectRows(rows, pgx.RowTo[int64]); err != nil {
				return err
			} else if slices.Min(balances) < 1 {
				return errPoor
			}
		}
		_, first := tx.Exec(ctx, paySQL, from.Tenant, from.ID, -1)
		_, second := tx.Exec(ctx, paySQL, to.Tenant, to.ID, 1)
		_, third := tx.Exec(ctx, recordSQL, from.Tenant, from.ID, to.Tenant, to.ID)
		return errors.Join(first, second, third)
	})
}

// BenchmarkTransfer reports the medians of rounds in which each contender runs for a second. Run it with -benchtime 5x.
func BenchmarkTransfer(b *testing.B) {
	c, err := pgtest.StartCluster(b.Context(), pgserver.Options{Settings: map[string]string{"citus.recover_2pc_interval": "1min"}}, false)
	if errors.Is(err, pgserver.ErrNoCitus) {
		b.Skip(err)
	}
	OK(b, err)
	b.Cleanup(c.Stop)
	dsn, err := c.NewRole(b.Context(), `CREATE TABLE wallets (tenant bigint, id bigint, balance bigint NOT NULL, PRIMARY KEY (tenant, id))`,
		`CREATE TABLE payments (tenant bigint, id bigint, to_tenant bigint, to_id bigint)`,
		`SELECT create_distributed_table('wallets', 'tenant'), create_distributed_table('payments', 'tenant')`,
		`INSERT INTO wallets SELECT g / 100, g % 100, 1000000 FROM generate_series(0, 9999) g`, `ANALYZE wallets`)
	OK(b, err)
	proxy, err := wireproxy.Start(dsn)
	OK(b, err)
	b.Cleanup(proxy.Close)
	proxy.SetDelay(time.Millisecond)

	for _, way := range []struct {
		name, dsn string
		clients   int
	}{{"loopback", dsn, 16}, {"1ms", proxy.DSN(), 16}, {"1ms-one-client", proxy.DSN(), 1}} {
		db, err := uow.Open(b.Context(), way.dsn+"&pool_max_conns=8", uow.Config{})
		OK(b, err)
		for apart, name := range []string{"one-shard", "two-tenants"} {
			b.Run(way.name+"/"+name, func(b *testing.B) {
				rate(b, db, payInUnit, way.clients, int64(apart))
				rate(b, db, payByHand, way.clients, int64(apart))
				var ours, theirs, ratios []float64
				for b.Loop() {
					unit, hand := rate(b, db, payInUnit, way.clients, int64(apart)), rate(b, db, payByHand, way.clients, int64(apart))
					ours, theirs, ratios = append(ours, unit), append(theirs, hand), append(ratios, unit/hand)
				}
				for unit, values := range map[string][]float64{"pguow/s": ours, "BeginFunc/s": theirs, "ratio": ratios} {
					slices.Sort(values)
					b.ReportMetric(values[len(values)/2], unit)
				}
			})
		}
		db.Close()
	}
}

// rate returns the transfers of one second. With apart at 1 they go to another tenant, and so nearly always to another of 32 shards.
func rate(b *testing.B, db *uow.DB, pay func(context.Context, *uow.DB, wallet, wallet) error, clients int, apart int64) float64 {
	var done atomic.Int64
	start := time.Now()
	OK(b, errors.Join(Parallel(clients, func(i int) (err error) {
		for random := rand.New(rand.NewPCG(1, uint64(i))); err == nil && time.Since(start) < time.Second; done.Add(1) {
			from := wallet{random.Int64N(100), random.Int64N(100)}
			err = pay(b.Context(), db, from, wallet{(from.Tenant + apart*(1+random.Int64N(99))) % 100, (from.ID + 1 + random.Int64N(99)) % 100})
		}
		return err
	})...))
	return float64(done.Load()) / time.Since(start).Seconds()
}
