package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/retry"
)

const poolSize, clientCount, crowdSize, retryWorkers, skewClients = 8, 16, 1000, 32, 64

type side int

const (
	ours side = iota
	peer
	limit // a yardstick, and no peer
)

// A contender is one way to run a job.
type contender struct {
	name    string // for the flag
	title   string
	side    side
	clients int
	open    opener
}

type (
	// An opener connects with a pool of size connections.
	opener func(ctx context.Context, dsn string, size int) (run runner, closePool func(), err error)
	// A runner commits a job, or returns an error and has written nothing.
	runner func(context.Context, *job) error
)

var (
	withQueue      = contender{"queue", "Do with Queue", ours, clientCount, onDB(doQueue)}
	withExec       = contender{"exec", "Do with Exec", ours, clientCount, onDB(doExec)}
	withApply      = contender{"apply", "Apply", ours, clientCount, onDB(apply)}
	withBeginFunc  = contender{"pgx", "pgx.BeginFunc", peer, clientCount, onPool(beginFunc)}
	withTwoTrips   = contender{"limit-2", "two bare batches", limit, clientCount, onPool(twoBatches)}
	withQueueCrowd = contender{"queue-1000", "Do with Queue, 1,000 clients", ours, crowdSize, withQueue.open}

	withAvito      = contender{"avito", "go-transaction-manager", peer, clientCount, onPool(avito)}
	withOptimistic = contender{"optimistic", "optimistic", ours, clientCount, onDB(optimisticUnit(retry.Policy{}))}

	withGORM       = contender{"gorm", "GORM", peer, clientCount, openGORM}
	withGORMInUnit = contender{"gorm-unit", "GORM in a unit", ours, clientCount, openGORMInUnit(false)}

	withQueueNoLines = contender{"queue-no-lines", "Do with Queue, lines off", limit, clientCount, openDB(doQueue, false)}
	withApplyNoLines = contender{"apply-no-lines", "Apply, lines off", limit, clientCount, openDB(apply, false)}

	composers = []contender{
		{"inner", "inner units", ours, clientCount, onDB(composed(false))},
		{"join", "inner units with Join", ours, clientCount, onDB(composed(true))},
		withBeginFunc,
		withAvito,
		{"pgx-savepoints", "pgx.BeginFunc with savepoints", peer, clientCount, onPool(savepoints)},
	}

	everyone = []contender{
		withQueue,
		withExec,
		withApply,
		withOptimistic,
		withGORMInUnit,
		{"gorm-wrapped", "GORM in a unit, savepoints", ours, clientCount, openGORMInUnit(true)},
		withBeginFunc,
		withAvito,
		{"crdb", "crdbpgxv5", peer, clientCount, onPool(crdb)},
		withGORM,
		{"bun", "bun", peer, clientCount, openBun},
		{"unordered", "unordered locks, retry", peer, clientCount, openUnordered},
		withTwoTrips,
		{"limit-1", "one bare batch", limit, clientCount, onPool(oneBatch)},
	}

	defaultRetriers = retriers("default", "default policy", retry.Policy{})
)

// retriers returns the two ways to change a versioned row under a policy.
func retriers(name, title string, p retry.Policy) []contender {
	return []contender{
		{"unit-" + name, "unit, " + title, ours, retryWorkers, onDB(optimisticUnit(p))},
		{"modify-" + name, "Modify, " + title, ours, retryWorkers, onPool(modify(p))},
	}
}

// allRetriers sets the default policy beside others, named attempts/first delay/longest delay.
func allRetriers() []contender {
	all := slices.Clone(defaultRetriers)
	for _, p := range []retry.Policy{
		{MaxAttempts: 5, InitialInterval: 5 * time.Millisecond, MaxInterval: 100 * time.Millisecond},
		{MaxAttempts: 30, InitialInterval: time.Millisecond, MaxInterval: 20 * time.Millisecond},
		{MaxAttempts: 100, InitialInterval: 5 * time.Millisecond, MaxInterval: 100 * time.Millisecond},
	} {
		name := fmt.Sprintf("%d/%v/%v", p.MaxAttempts, p.InitialInterval, p.MaxInterval)
		title := fmt.Sprintf("%d attempts, backoff from %v to %v", p.MaxAttempts, p.InitialInterval, p.MaxInterval)
		all = append(all, retriers(name, title, p)...)
	}
	return all
}

// skewers returns the contenders for skewed keys, each on so many pools. Pools share no lines, as processes do not.
func skewers(pools int) []contender {
	all := []contender{withQueue, withQueueNoLines, withApply, withApplyNoLines, withBeginFunc, withAvito}
	for i, c := range all {
		all[i].clients = skewClients
		all[i].open = func(ctx context.Context, dsn string, size int) (runner, func(), error) {
			var later cleanups
			runners := make([]runner, pools)
			for i := range runners {
				run, closePool, err := c.open(ctx, dsn, size)
				if err != nil {
					later.close()
					return nil, nil, err
				}
				later.add(closePool)
				runners[i] = run
			}
			return func(ctx context.Context, j *job) error { return runners[j.client%pools](ctx, j) }, later.close, nil
		}
	}
	return all
}

func sized(dsn string, size int) string { return fmt.Sprintf("%s&pool_max_conns=%d", dsn, size) }

func onPool(bind func(*pgxpool.Pool) runner) opener {
	return func(ctx context.Context, dsn string, size int) (runner, func(), error) {
		pool, err := pgxpool.New(ctx, sized(dsn, size))
		if err != nil {
			return nil, nil, err
		}
		return bind(pool), pool.Close, nil
	}
}
