//go:build unix

package sandbox

import (
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// Supported returns an error on a system that has no sandboxes.
func Supported() error { return nil }

// Reachable reports whether a sandbox's user can enter dir.
func Reachable(dir string) bool {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return false
	}
	if os.Geteuid() != 0 {
		return true
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if info, err := os.Stat(dir); err != nil || info.Mode()&0o001 == 0 {
			return false
		}
	}
	return true
}

func unprivileged() (*owner, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	for _, name := range []string{"nobody", "postgres"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.Atoi(u.Uid)
		gid, gidErr := strconv.Atoi(u.Gid)
		return &owner{uid, gid}, errors.Join(uidErr, gidErr)
	}
	return nil, errors.New(`the server refuses to run as root, and there is no user "nobody" or "postgres": add one, or run as an ordinary user`)
}

// detached puts a process out of reach of the terminal's Ctrl-C.
func detached(as *owner) *syscall.SysProcAttr {
	attr := &syscall.SysProcAttr{Setsid: true}
	if as != nil {
		attr.Credential = &syscall.Credential{Uid: uint32(as.uid), Gid: uint32(as.gid)}
	}
	return attr
}
