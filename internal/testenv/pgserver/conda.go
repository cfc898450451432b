package pgserver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgserver/sandbox"
)

const newestOnCondaForge = 18

var (
	// condaTools take the same arguments.
	condaTools = []string{"micromamba", "mamba", "conda"}
	// systemCache serves root, whose own cache the server's user usually cannot enter.
	systemCache = "/var/cache/pguow"

	errNoCondaTool     = errors.New("none of micromamba, mamba and conda is on PATH")
	errNotOnCondaForge = errors.New("conda-forge has no build of it")
)

// condaEnv is the directory of conda-forge's build. The server finds its time zones by a path that is
// written into it on installing, so the directory cannot be renamed into place or copied to a sandbox.
type condaEnv string

// fromCondaForge returns conda-forge's build from the cache, installing it if need be.
func fromCondaForge(ctx context.Context, major int) (binaries, error) {
	if major > newestOnCondaForge {
		return "", errNotOnCondaForge
	}
	cache, cacheErr := reachableCache()
	env := condaEnv(filepath.Join(cache, fmt.Sprintf("conda-forge-postgresql-%d-%s", major, platform)))
	if cacheErr == nil && env.whole() {
		return env.bin(), nil
	}
	tool, err := condaTool()
	if err != nil {
		return "", err
	}
	if cacheErr != nil {
		return "", cacheErr
	}
	return env.bin(), fillOnce(ctx, string(env), env.whole, func(ctx context.Context, lock *os.File) error {
		return env.install(ctx, tool, major, lock)
	})
}

func condaTool() (string, error) {
	for _, name := range condaTools {
		if tool, err := exec.LookPath(name); err == nil {
			return tool, nil
		}
	}
	return "", errNoCondaTool
}

// reachableCache returns a cache that the sandbox's user can enter.
func reachableCache() (string, error) {
	cache, err := userCache()
	if os.Geteuid() == 0 && (err != nil || !sandbox.Reachable(filepath.Dir(cache))) {
		return systemCache, nil
	}
	return cache, err
}

func (e condaEnv) bin() binaries { return binaries(filepath.Join(string(e), "bin")) }

// receipt is the file that is written last. It holds the directory's path, to show up one that was moved.
func (e condaEnv) receipt() string { return filepath.Join(string(e), "pguow-installed") }

func (e condaEnv) whole() bool {
	path, err := os.ReadFile(e.receipt())
	return err == nil && string(path) == string(e)
}

func (e condaEnv) install(ctx context.Context, tool string, major int, lock *os.File) (err error) {
	// With packages of its own, it shares no file with another installation, or with the user's.
	dir, packages := string(e), string(e)+".packages"
	if err := errors.Join(os.RemoveAll(dir), os.RemoveAll(packages)); err != nil {
		return err
	}
	defer func() {
		_ = os.RemoveAll(packages)
		if err != nil {
			_ = os.RemoveAll(dir)
		}
	}()
	// Whatever root's umask, another user runs these files.
	if os.Geteuid() == 0 {
		if err := os.Chmod(filepath.Dir(dir), 0o755); err != nil {
			return err
		}
	}
	fmt.Fprintf(os.Stderr, "pguow: installing PostgreSQL %d from conda-forge in %s\n", major, dir)
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", `umask 022 && exec "$@"`, "sh",
		tool, "create", "--yes", "--quiet", "--copy", "--prefix", dir,
		"--channel", "conda-forge", "--override-channels", "postgresql="+strconv.Itoa(major))
	cmd.Env = append(os.Environ(), "CONDA_PKGS_DIRS="+packages)
	cmd.ExtraFiles = []*os.File{lock} // The tool goes on writing if this process is killed.
	cmd.WaitDelay = time.Second
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s could not get it from conda-forge: %w: %s", filepath.Base(tool), errors.Join(ctx.Err(), err), bytes.TrimSpace(out))
	}
	if _, err := e.bin().major(ctx); err != nil {
		return err
	}
	return os.WriteFile(e.receipt(), []byte(dir), 0o644)
}
