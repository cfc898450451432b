//go:build unix

package pgserver_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgserver/sandbox"
)

const childVar = "PGSERVER_TEST_CHILD"

// child starts a server that it never stops, and waits for its input to close.
func child(t *testing.T) {
	s, err := pgserver.Start(t.Context(), pgserver.Options{})
	must(t, err)
	must(t, s.Crash(t.Context()))
	fmt.Println(s.Addr())
	_, err = io.ReadAll(os.Stdin)
	must(t, err)
}

func TestNothingOutlivesTheProcess(t *testing.T) {
	if os.Getenv(childVar) != "" {
		child(t)
		return
	}
	for _, c := range []struct {
		name         string
		signal       syscall.Signal // to the whole process group, as a terminal sends it
		duringInitdb bool
		dropRoot     bool
	}{
		{name: "normal exit"},
		{name: "Ctrl-C", signal: syscall.SIGINT},
		{name: "SIGKILL", signal: syscall.SIGKILL},
		{name: "SIGKILL during initdb", signal: syscall.SIGKILL, duringInitdb: true},
		{name: "SIGKILL of an ordinary user", signal: syscall.SIGKILL, dropRoot: os.Geteuid() == 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			home := openDir(t)
			cmd := exec.Command(os.Args[0], "-test.run=^TestNothingOutlivesTheProcess$")
			cmd.Env = append(os.Environ(), childVar+"=1", "TMPDIR="+home)
			cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			if c.dropRoot {
				asDaemonUser(t, cmd, home)
			}
			stdin, err := cmd.StdinPipe()
			must(t, err)
			defer stdin.Close()
			stdout, err := cmd.StdoutPipe()
			must(t, err)
			must(t, cmd.Start())
			found := func(pattern string) bool {
				matches, err := filepath.Glob(filepath.Join(home, pattern))
				must(t, err)
				return len(matches) > 0
			}

			var addr string
			if !c.duringInitdb {
				output := bufio.NewReader(stdout)
				if _, err := fmt.Fscanln(output, &addr); err != nil || !listening(addr) {
					rest, _ := io.ReadAll(output)
					t.Fatalf("the child started no server: %s %s", addr, rest)
				}
			}
			eventually(t, "the data directory is there", func() bool { return found("pguow-*/data/base/1") })
			if c.signal != 0 {
				must(t, syscall.Kill(-cmd.Process.Pid, c.signal))
			} else {
				must(t, stdin.Close())
			}
			if err := cmd.Wait(); (err != nil) != (c.signal != 0) {
				t.Fatalf("the child ended with %v", err)
			}
			eventually(t, "the directory is gone", func() bool { return !found("pguow-*") })
			if addr != "" && listening(addr) {
				t.Error("the server still listens")
			}
		})
	}
}

// openDir returns a directory that other users can write to, unlike t.TempDir's.
func openDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/tmp", "pgserver-test-")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, os.Chmod(dir, os.ModeSticky|0o777))
	return dir
}

// asDaemonUser has cmd run as user 1, with its own copy of the test, and with root's server on its PATH.
func asDaemonUser(t *testing.T, cmd *exec.Cmd, home string) {
	self, err := os.Executable()
	must(t, err)
	must(t, exec.Command("cp", self, home).Run())
	bin, err := pgserver.BinDir(t.Context())
	must(t, err)
	if !sandbox.Reachable(bin) {
		must(t, exec.Command("cp", "-RP", filepath.Dir(bin), home+"/server").Run())
		bin = home + "/server/bin"
	}
	must(t, exec.Command("chmod", "-R", "a+rX", home).Run())
	cmd.Path, cmd.Dir = filepath.Join(home, filepath.Base(self)), home
	cmd.Env = append(cmd.Env, "HOME="+home, "XDG_CACHE_HOME="+home, "PATH="+bin+":"+os.Getenv("PATH"))
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 1, Gid: 1}
}
