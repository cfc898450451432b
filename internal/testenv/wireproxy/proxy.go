// Package wireproxy is a loopback proxy for the PostgreSQL protocol, for tests and benchmarks.
// It counts round trips, adds latency, and loses connections at chosen moments. It does not speak TLS.
package wireproxy

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/connstring"
)

// Proxy forwards connections to one server. Its methods are safe for concurrent use.
type Proxy struct {
	dsn      string
	listener net.Listener
	close    context.CancelFunc
	running  sync.WaitGroup

	target     atomic.Pointer[address]
	refusing   atomic.Bool
	delay      atomic.Int64 // a time.Duration
	roundTrips atomic.Int64

	faults             faultList
	toServer, toClient fuse

	mu    sync.Mutex // guards links
	links map[*link]struct{}
}

type address struct{ network, addr string }

// Start listens on a free loopback port and forwards to the first host of dsn, a URL or a keyword string.
func Start(dsn string) (*Proxy, error) {
	p := &Proxy{links: map[*link]struct{}{}}
	if err := p.Retarget(dsn); err != nil {
		return nil, err
	}
	var err error
	if p.listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
		return nil, fmt.Errorf("wireproxy: %w", err)
	}
	if p.dsn, err = redirect(dsn, p.listener.Addr().(*net.TCPAddr)); err != nil {
		p.listener.Close()
		return nil, err
	}
	var ctx context.Context
	ctx, p.close = context.WithCancel(context.Background())
	p.running.Go(func() { p.accept(ctx) })
	return p, nil
}

// DSN returns the string given to Start, with the proxy's address and sslmode=disable.
func (p *Proxy) DSN() string { return p.dsn }

// Close ends every connection and waits for the proxy's goroutines, so a Fault's functions must not call it.
func (p *Proxy) Close() {
	p.close()
	p.listener.Close()
	p.running.Wait()
}

// Retarget sends new connections to the first host of dsn. Open ones stay where they are.
func (p *Proxy) Retarget(dsn string) error {
	parsed, err := connstring.Parse(dsn)
	if err != nil {
		return fmt.Errorf("wireproxy: %w", err)
	}
	network, addr := pgconn.NetworkAddress(parsed.Config.ConnConfig.Host, parsed.Config.ConnConfig.Port)
	p.target.Store(&address{network, addr})
	return nil
}

// Refuse sets whether new connections are closed at once. Open ones are not affected.
func (p *Proxy) Refuse(refuse bool) { p.refusing.Store(refuse) }

// RoundTrips returns how often, over all connections, a client began to send after having heard from the server.
// Start-up, cancel requests, COPY data and a client's goodbye do not count.
func (p *Proxy) RoundTrips() int64 { return p.roundTrips.Load() }

// SetDelay holds back all that clients send by d, which adds d to each round trip and does not limit throughput.
func (p *Proxy) SetDelay(d time.Duration) { p.delay.Store(int64(d)) }

// CutAfter lets that many more bytes pass in one direction, counted over all connections, and cuts the
// connection that carried the last of them (for zero, the next to carry any). It replaces a pending cut
// in that direction.
func (p *Proxy) CutAfter(toServer bool, bytes int) {
	if toServer {
		p.toServer.set(bytes)
	} else {
		p.toClient.set(bytes)
	}
}

// CutAll cuts every open connection, lingering ones too.
func (p *Proxy) CutAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.cut()
	}
}

func (p *Proxy) accept(ctx context.Context) {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			p.listener.Close() // Clients are refused, not left waiting in the backlog.
			return
		}
		if p.refusing.Load() {
			client.Close()
			continue
		}
		p.running.Go(func() { p.serve(ctx, client) })
	}
}

func (p *Proxy) serve(ctx context.Context, client net.Conn) {
	target := p.target.Load()
	server, err := new(net.Dialer).DialContext(ctx, target.network, target.addr)
	if err != nil {
		client.Close()
		return
	}
	l := &link{proxy: p, client: client, server: server}
	defer context.AfterFunc(ctx, l.cut)()

	p.mu.Lock()
	p.links[l] = struct{}{}
	p.mu.Unlock()
	l.run(ctx)
	p.mu.Lock()
	delete(p.links, l)
	p.mu.Unlock()
}

// redirect rewrites dsn as text, because a parsed config has lost the parameters that pgx consumes.
func redirect(dsn string, to *net.TCPAddr) (string, error) {
	parsed, err := connstring.Parse(dsn)
	if err == nil {
		parsed, err = parsed.With("host", to.IP.String(), "port", strconv.Itoa(to.Port), "sslmode", "disable")
	}
	if err != nil {
		return "", fmt.Errorf("wireproxy: %w", err)
	}
	return parsed.Text(), nil
}
