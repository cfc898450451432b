package sandbox

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
)

// Host is the only address on which servers listen.
const Host = "127.0.0.1"

// Addr returns the host:port form of a port on Host.
func Addr(port int) string { return net.JoinHostPort(Host, strconv.Itoa(port)) }

// OnFreePort calls listen with a free port, and with another if that one was
// taken meanwhile. The ports lie below the range of outgoing connections, which
// could otherwise take a server's port while it is down.
func OnFreePort(listen func(port int) error) error {
	const lowest, highest, tries = 12000, 32000, 50
	var err error
	for range tries {
		port := lowest + rand.IntN(highest-lowest)
		var probe net.Listener
		if probe, err = net.Listen("tcp", Addr(port)); err != nil {
			continue
		}
		_ = probe.Close()
		if err = listen(port); err == nil || !strings.Contains(err.Error(), "Address already in use") {
			return err
		}
	}
	return fmt.Errorf("no free port on %s in %d tries: %w", Host, tries, err)
}
