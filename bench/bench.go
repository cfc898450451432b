package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgserver"
)

// serverSettings keep the server's background work out of the runs.
var serverSettings = map[string]string{
	"autovacuum":         "off",
	"checkpoint_timeout": "1h",
	"max_wal_size":       "4GB",
	"shared_buffers":     "256MB",
	"full_page_writes":   "off",
	"jit":                "off",
}

func serverOptions(fsync bool) pgserver.Options {
	settings := maps.Clone(serverSettings)
	settings["fsync"] = fmt.Sprint(fsync)
	return pgserver.Options{Settings: settings}
}

// A bench measures what its options select, on throwaway servers.
type bench struct {
	options
	log     io.Writer
	started time.Time

	servers       map[bool]*pgserver.Server // by fsync
	serverVersion string
	costs         map[[2]string]cost // by workload and contender
}

func newBench(o options, log io.Writer) *bench {
	return &bench{options: o, log: log, started: time.Now(), servers: map[bool]*pgserver.Server{}, costs: map[[2]string]cost{}}
}

func (b *bench) measure(ctx context.Context) (f findings, err error) {
	defer b.stopServers()
	for _, j := range b.jams {
		o, err := b.playJam(ctx, j)
		if err != nil {
			return f, fmt.Errorf("%s: %w", j.name, err)
		}
		f.jams = append(f.jams, o)
	}
	for _, s := range b.scenarios {
		o, err := b.play(ctx, s)
		if err != nil {
			return f, fmt.Errorf("%s: %w", s.name, err)
		}
		f.outcomes = append(f.outcomes, o)
	}
	if b.keys {
		if f.keys, err = b.scale(ctx, fewKeys, manyKeys); err != nil {
			return f, fmt.Errorf("%s: %w", keysScenario, err)
		}
	}
	if b.waiting {
		if f.waiting, err = b.crowdLines(ctx, fewWaiting, manyWaiting); err != nil {
			return f, fmt.Errorf("%s: %w", waitingScenario, err)
		}
	}
	return f, nil
}

// database makes a database, and first its server if need be.
func (b *bench) database(ctx context.Context, fsync bool, later *cleanups) (database, error) {
	if b.servers[fsync] == nil {
		server, err := pgserver.Start(ctx, serverOptions(fsync))
		if err != nil {
			return database{}, err
		}
		b.servers[fsync] = server
	}
	db, err := newDatabase(ctx, b.servers[fsync].DSN(), later)
	if err == nil {
		b.serverVersion = db.admin.PgConn().ParameterStatus("server_version")
	}
	return db, err
}

func (b *bench) stopServers() {
	for _, server := range b.servers {
		server.Stop()
	}
}

func (b *bench) progress(format string, args ...any) {
	fmt.Fprintf(b.log, "%4.0fs  %s\n", time.Since(b.started).Seconds(), fmt.Sprintf(format, args...))
}
