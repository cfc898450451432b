// Package pgserver runs throwaway PostgreSQL servers on loopback, for tests and
// examples. A server and its data go when the calling process ends, however it ends.
package pgserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgserver/sandbox"
)

const (
	superuser    = "postgres"
	dataDir      = "data"
	startTimeout = 3 * time.Minute

	fastShutdown      = syscall.SIGINT
	immediateShutdown = syscall.SIGQUIT
)

// Options configures a server.
type Options struct {
	// Settings are server parameters, such as "fsync": "on". They replace the
	// defaults, which turn fsync off and allow 300 connections.
	Settings map[string]string
}

var defaultSettings = map[string]string{
	"fsync":                      "off",
	"full_page_writes":           "off",
	"max_connections":            "300",
	"shared_buffers":             "64MB",
	"dynamic_shared_memory_type": "mmap", // in the data directory, so a crash leaves nothing elsewhere
	"jit":                        "off",
	"timezone":                   "UTC",
	"wal_keep_size":              "128MB", // lets a replica catch up
}

// Server is a throwaway PostgreSQL. Its methods are safe for concurrent use.
type Server struct {
	box      *sandbox.Sandbox
	binaries binaries
	binDir   string // where the sandbox's user finds the binaries
	settings map[string]string
	password string
	port     int

	mu         sync.Mutex       // held while the server goes up or down
	postmaster *sandbox.Process // guarded by mu
}

// Start makes a server and waits until it accepts connections. The context
// bounds only the start.
func Start(ctx context.Context, o Options) (*Server, error) {
	bin, err := findBinaries(ctx)
	if err != nil {
		return nil, fmt.Errorf("pgserver: %w", err)
	}
	s := &Server{binaries: bin, settings: maps.Clone(defaultSettings), password: rand.Text()}
	maps.Copy(s.settings, o.Settings)
	if err := s.create(ctx, s.initdb); err != nil {
		return nil, fmt.Errorf("pgserver: starting PostgreSQL: %w", err)
	}
	return s, nil
}

// create makes the sandbox, has fill write the data directory, and starts the server.
func (s *Server) create(ctx context.Context, fill func(context.Context) error) (err error) {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if s.box, err = sandbox.New(); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			s.box.Close()
		}
	}()
	if s.binDir, err = s.binaries.within(s.box); err != nil {
		return err
	}
	if err := fill(ctx); err != nil {
		return err
	}
	return sandbox.OnFreePort(func(port int) error {
		s.port = port
		return s.up(ctx)
	})
}

func (s *Server) initdb(ctx context.Context) error {
	verifier, err := scramVerifier(s.password)
	if err != nil {
		return err
	}
	if err := s.box.WriteFile("verifier", strings.NewReader(verifier)); err != nil {
		return err
	}
	p, err := s.box.Start(s.binDir+"/initdb", "--pgdata", s.box.Path(dataDir), "--username", superuser,
		"--auth=scram-sha-256", "--pwfile", s.box.Path("verifier"), "--encoding=UTF8", "--locale=C", "--no-sync")
	if err != nil {
		return err
	}
	return p.Wait(ctx)
}

// DSN returns the superuser's connection string, as a URL.
func (s *Server) DSN() string {
	return fmt.Sprintf("postgres://%s:%s@%s/postgres?sslmode=disable", superuser, s.password, s.Addr())
}

// Addr returns the host:port on which the server listens.
func (s *Server) Addr() string { return sandbox.Addr(s.port) }

// Stop ends the server for good and removes its data. It may be called again.
func (s *Server) Stop() { s.box.Close() }

// Shutdown stops the server cleanly, ending its sessions, and keeps its data for Resume.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.postmaster.End(ctx, fastShutdown)
}

// Resume starts the server again on the same port, after Shutdown.
func (s *Server) Resume(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.postmaster.Ended() {
		return errors.New("pgserver: the server is still running: call Shutdown before Resume")
	}
	return s.up(ctx)
}

// Restart stops the server cleanly and waits until it is up again.
func (s *Server) Restart(ctx context.Context) error { return s.cycle(ctx, fastShutdown) }

// Crash stops the server with no checkpoint and waits until it has recovered.
func (s *Server) Crash(ctx context.Context) error { return s.cycle(ctx, immediateShutdown) }

func (s *Server) cycle(ctx context.Context, how syscall.Signal) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.postmaster.End(ctx, how); err != nil {
		return err
	}
	return s.up(ctx)
}

func (s *Server) up(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	args := []string{"-D", s.box.Path(dataDir)}
	for _, name := range slices.Sorted(maps.Keys(s.settings)) {
		args = append(args, "-c", name+"="+s.settings[name])
	}
	// Last, so that no setting can move the server off loopback.
	args = append(args, "-h", sandbox.Host, "-p", strconv.Itoa(s.port), "-c", "unix_socket_directories=")
	p, err := s.box.Start(s.binDir+"/postgres", args...)
	if err != nil {
		return err
	}
	s.postmaster = p
	return p.Await(ctx, s.ready)
}

// ready reads the postmaster's own word, as pg_ctl does: whoever answers on
// the port could be another server.
func (s *Server) ready() bool {
	const pidLine, statusLine = 0, 7
	content, _ := os.ReadFile(s.box.Path(dataDir + "/postmaster.pid")) // absent at first
	lines := strings.Split(string(content), "\n")
	if len(lines) <= statusLine || lines[pidLine] != strconv.Itoa(s.postmaster.Pid()) {
		return false
	}
	status := strings.TrimSpace(lines[statusLine])
	return status == "ready" || status == "standby"
}
