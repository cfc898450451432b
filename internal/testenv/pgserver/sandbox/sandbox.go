// Package sandbox runs a server program in a temporary directory. Neither
// outlives the calling process, however that ends.
package sandbox

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

// keeperScript reads the id of each program that starts, and an empty line
// when it has ended. Its input closes when the calling process closes it or dies.
const keeperScript = `
while read -r line; do pid=$line; done
if [ -n "$pid" ] && kill -s QUIT "$pid"; then
	tries=0
	while kill -s 0 "$pid" && [ $((tries += 1)) -le 100 ]; do sleep 0.05; done
	kill -s KILL -- "-$pid"
fi
rm -rf "$1" || { sleep 1; rm -rf "$1"; }`

// launchScript tells the keeper before the program runs, so that there is no
// instant at which the caller's death would orphan it.
const launchScript = `ulimit -c 0; echo $$ >&3 && exec "$@" 3>&-`

const logName = "output.log"

// Sandbox is a private directory in which one program runs at a time. Under
// root both belong to an unprivileged user, since servers refuse to run as root.
type Sandbox struct {
	dir      string
	owner    *owner // nil: the calling user
	keeper   *exec.Cmd
	lifeline *os.File // the keeper's input

	mu     sync.Mutex
	closed bool // guarded by mu
}

type owner struct{ uid, gid int }

// New makes an empty sandbox.
func New() (*Sandbox, error) {
	if err := Supported(); err != nil {
		return nil, err
	}
	who, err := unprivileged()
	if err != nil {
		return nil, err
	}
	parent, err := filepath.Abs(os.TempDir())
	if err != nil || !Reachable(parent) {
		parent = "/tmp"
	}
	input, lifeline, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()

	s := &Sandbox{dir: filepath.Join(parent, "pguow-"+strings.ToLower(rand.Text())), owner: who, lifeline: lifeline}
	s.keeper = exec.Command("/bin/sh", "-c", keeperScript, "pguow-keeper", s.dir)
	s.keeper.Dir = "/"
	s.keeper.Env = []string{"PATH=/usr/bin:/bin:" + os.Getenv("PATH")}
	s.keeper.Stdin = input
	s.keeper.SysProcAttr = detached(nil)
	if err := s.keeper.Start(); err != nil {
		return nil, errors.Join(err, lifeline.Close())
	}
	if err := s.Mkdir("."); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close ends the running program, if any, and removes the directory.
func (s *Sandbox) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.closed = true
		_ = s.lifeline.Close()
		_ = s.keeper.Wait()
	}
}

// Path returns the full path of a name in the sandbox.
func (s *Sandbox) Path(name string) string { return filepath.Join(s.dir, name) }

// Mkdir makes a directory that only the sandbox's user can enter.
func (s *Sandbox) Mkdir(name string) error {
	if err := os.Mkdir(s.Path(name), 0o700); err != nil {
		return err
	}
	return s.handOver(name)
}

// WriteFile makes a file that only the sandbox's user can read.
func (s *Sandbox) WriteFile(name string, content io.Reader) error {
	f, err := os.OpenFile(s.Path(name), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, content)
	return errors.Join(err, f.Close(), s.handOver(name))
}

func (s *Sandbox) handOver(name string) error {
	if s.owner == nil {
		return nil
	}
	return os.Lchown(s.Path(name), s.owner.uid, s.owner.gid)
}

// Process is a program in a sandbox.
type Process struct {
	cmd  *exec.Cmd
	log  string
	done chan struct{}
	err  error // set before done is closed
}

// Start runs a program, which must end on SIGQUIT. The one before must have ended.
func (s *Sandbox) Start(program string, args ...string) (*Process, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errors.New("the server has been stopped for good")
	}
	log, err := os.OpenFile(s.Path(logName), os.O_WRONLY|os.O_CREATE|os.O_APPEND|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()

	cmd := exec.Command("/bin/sh", append([]string{"-c", launchScript, "sh", program}, args...)...)
	cmd.Dir = s.dir
	cmd.Env = Environ()
	cmd.Stdout, cmd.Stderr = log, log
	cmd.ExtraFiles = []*os.File{s.lifeline}
	cmd.SysProcAttr = detached(s.owner)
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting %s: %w", program, err)
	}
	p := &Process{cmd: cmd, log: log.Name(), done: make(chan struct{})}
	go func() {
		if err := cmd.Wait(); err != nil {
			p.err = fmt.Errorf("%s: %w\n%s", filepath.Base(program), err, p.lastOutput())
		}
		_, _ = s.lifeline.WriteString("\n") // fails only after Close
		close(p.done)
	}()
	return p, nil
}

// Environ is a program's environment: the caller's, without the variables that
// would point PostgreSQL elsewhere or translate its messages.
func Environ() []string {
	var env []string
	for _, v := range os.Environ() {
		if !strings.HasPrefix(v, "PG") {
			env = append(env, v)
		}
	}
	return append(env, "LC_ALL=C")
}

// Pid returns the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Wait waits for the process to end. A failure's error holds its last output.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-p.done:
		return p.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Ended reports whether the process has ended.
func (p *Process) Ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// End signals the process and waits for it to end, with whatever status.
func (p *Process) End(ctx context.Context, signal syscall.Signal) error {
	if err := p.cmd.Process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	if err := p.Wait(ctx); !p.Ended() {
		return err
	}
	return nil
}

// Await polls ready until it holds, the process ends or the context does.
func (p *Process) Await(ctx context.Context, ready func() bool) error {
	for !ready() {
		select {
		case <-p.done:
			if p.err != nil {
				return p.err
			}
			return fmt.Errorf("the server ended while starting\n%s", p.lastOutput())
		case <-ctx.Done():
			return fmt.Errorf("waiting for the server to start: %w\n%s", ctx.Err(), p.lastOutput())
		case <-time.After(5 * time.Millisecond):
		}
	}
	return nil
}

// Output returns what the process has printed.
func (p *Process) Output() string {
	out, _ := os.ReadFile(p.log) // gone after Close
	return string(out)
}

func (p *Process) lastOutput() string {
	lines := strings.Split(strings.TrimSpace(p.Output()), "\n")
	return strings.Join(lines[max(0, len(lines)-15):], "\n")
}
