package wireproxy

import (
	"bufio"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const bufferSize = 32 << 10

// A link joins one client to its server.
type link struct {
	proxy          *Proxy
	client, server net.Conn
	heard          atomic.Bool // the server has spoken since the last counted round trip

	mu         sync.Mutex // guards the rest
	strike     *strike
	serverGone bool
}

// A strike is a fault that has met its flight. From then on the fault decides when the client's side closes.
type strike struct {
	*armedFault
	earlierAnswers int // the answers to start-up and to earlier flights, which still reach the client
}

func (l *link) run(ctx context.Context) {
	defer l.cut()
	var answers sync.WaitGroup
	defer answers.Wait()
	answers.Go(l.forwardAnswers)

	line := newDelayLine(ctx, l.server)
	fault := l.forwardRequests(line)
	if fault != nil {
		fault.fire()
	}
	l.client.Close()
	line.drain()
	// A flight that was promised to the server is seen through, even if the client has given up.
	if s := l.struck(); s != nil && s.Mode.reachesServer() {
		if server, ok := l.server.(interface{ CloseWrite() error }); ok {
			_ = server.CloseWrite() // Else a flight that was cut short would be awaited for ever.
		}
		<-s.fired
	}
	if fault == nil || fault.Mode != Linger {
		l.server.Close()
	}
}

func (l *link) cut() {
	l.client.Close()
	l.server.Close()
}

// forwardRequests runs until the client's side ends, or until a fault keeps a flight from the server.
// It returns that fault.
func (l *link) forwardRequests(line *delayLine) *armedFault {
	from := bufio.NewReaderSize(l.client, bufferSize)
	buf, err := appendMessage(nil, from, lengthSize)
	for err == nil && asksForEncryption(buf) {
		if _, err = l.client.Write([]byte("N")); err == nil {
			buf, err = appendMessage(nil, from, lengthSize)
		}
	}
	if err != nil {
		return nil
	}

	log := statementLog{prepared: map[string]string{}, portals: map[string]string{}}
	released := len(buf) // What follows it in buf is an unfinished flight, which a fault may yet drop.
	answersDue := 1
	for {
		if released > 0 && (from.Buffered() == 0 || released >= bufferSize) {
			if !l.send(line, buf[:released]) {
				return nil
			}
			buf, released = buf[:copy(buf, buf[released:])], 0
		}
		start := len(buf)
		if buf, err = appendMessage(buf, from, headerSize); err != nil {
			l.send(line, buf[:released])
			return nil
		}
		kind := buf[start]
		switch kind {
		case msgParse, msgBind, msgDescribe, msgExecute, msgClose:
			l.countRoundTrip()
			log.observe(kind, buf[start+headerSize:])
			continue
		case msgSync, msgQuery, msgFunctionCall:
			l.countRoundTrip()
			log.observe(kind, buf[start+headerSize:])
			if fault := l.takeFault(log.executed, answersDue); fault != nil && !fault.Mode.reachesServer() {
				l.send(line, buf[:released])
				return fault
			}
			answersDue++
		}
		released, log.executed = len(buf), log.executed[:0]
	}
}

func (l *link) countRoundTrip() {
	if l.heard.Swap(false) {
		l.proxy.roundTrips.Add(1)
	}
}

// send reports whether the client may go on sending.
func (l *link) send(line *delayLine, data []byte) bool {
	if len(data) == 0 {
		return true
	}
	data, blown := l.proxy.toServer.pass(data)
	if blown {
		l.client.Close() // First, so that no answer to the last bytes gets back.
	}
	line.write(data, time.Duration(l.proxy.delay.Load()))
	return !blown
}

// takeFault finds the fault for a flight. A link is struck at most once, and only while it has a server.
func (l *link) takeFault(statements []string, earlierAnswers int) *armedFault {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.strike != nil || l.serverGone {
		return nil
	}
	fault := l.proxy.faults.take(statements)
	if fault != nil {
		l.strike = &strike{fault, earlierAnswers}
	}
	return fault
}

func (l *link) struck() *strike {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.strike
}

// forwardAnswers runs until the server's side ends.
func (l *link) forwardAnswers() {
	var (
		scanner answerScanner
		answers int
	)
	loseAnswer := sync.OnceFunc(func() {
		s := l.struck()
		s.fire()
		if s.Mode == DropResponse {
			l.cut()
		}
	})
	buf := make([]byte, bufferSize)
	for {
		n, err := l.server.Read(buf)
		if err != nil {
			break
		}
		s := l.struck()
		audible := 0
		for seen := 0; seen < n; {
			size, ended := scanner.next(buf[seen:n])
			seen += size
			if s == nil || answers < s.earlierAnswers {
				audible = seen
			}
			if ended {
				answers++
			}
		}
		l.deliver(buf[:audible])
		if s != nil && s.Mode.reachesServer() && answers > s.earlierAnswers {
			loseAnswer()
		}
	}

	l.mu.Lock()
	l.serverGone = true
	s := l.strike
	l.mu.Unlock()
	if s == nil {
		l.cut()
	} else if s.Mode.reachesServer() {
		loseAnswer()
	}
}

func (l *link) deliver(data []byte) {
	if len(data) == 0 {
		return
	}
	data, blown := l.proxy.toClient.pass(data)
	l.heard.Store(true)
	_, _ = l.client.Write(data) // forwardRequests notices a client that has gone.
	if blown {
		l.cut()
	}
}
