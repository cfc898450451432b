//go:build unix

package pgserver

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver/sandbox"
)

// installs is a conda tool's script. As the real ones do, it refuses a directory that exists.
const installs = `
while [ "$1" != --prefix ]; do shift; done
mkdir "$2" "$2/bin" "$CONDA_PKGS_DIRS" || exit
printf '#!/bin/sh\necho "postgres (PostgreSQL) %s.1"\n' "${6#postgresql=}" >"$2/bin/postgres"
chmod +x "$2/bin/postgres"
`

// A machine has no PostgreSQL, empty caches, and only the programs that a test gives it.
type machine struct {
	t   *testing.T
	dir string
}

func newMachine(t *testing.T, version string) machine {
	dir, err := os.MkdirTemp("/tmp", "pgserver-test-") // Other users cannot enter t.TempDir's.
	m := machine{t, dir}
	m.must(err)
	dirs, cache := installDirs, systemCache
	t.Cleanup(func() {
		installDirs, systemCache = dirs, cache
		m.must(os.RemoveAll(dir))
	})
	installDirs, systemCache = nil, dir+"/system"
	m.must(errors.Join(os.Chmod(dir, 0o755), os.Mkdir(dir+"/home", 0o700)))
	for _, name := range []string{"mkdir", "chmod"} {
		path, err := exec.LookPath(name)
		m.must(errors.Join(err, os.Symlink(path, dir+"/"+name)))
	}
	for name, value := range map[string]string{
		"PATH": dir, "HOME": dir + "/home", "XDG_CACHE_HOME": "", versionVar: version, noNpmVar: "",
	} {
		t.Setenv(name, value)
	}
	return m
}

func (m machine) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m machine) give(program, script string) {
	m.must(os.WriteFile(m.dir+"/"+program, []byte("#!/bin/sh\necho "+program+" >>"+m.dir+"/calls\n"+script), 0o700))
}

func (m machine) wantCalls(want string) {
	m.t.Helper()
	calls, _ := os.ReadFile(m.dir + "/calls")
	if got := strings.Join(strings.Fields(string(calls)), " "); got != want {
		m.t.Errorf("the programs that ran are %q, want %q", got, want)
	}
}

func (m machine) find() binaries {
	m.t.Helper()
	bin, err := findBinaries(m.t.Context())
	m.must(err)
	return bin
}

func TestSourcesAreTriedInOrder(t *testing.T) {
	const fails = "echo out of order; exit 1"
	type programs map[string]string
	for name, c := range map[string]struct {
		version, noNpm string
		programs       programs
		calls, says    string
	}{
		"installed": {
			programs: programs{"initdb": "", "postgres": "echo '(PostgreSQL) 15.1'", "micromamba": installs, "npm": fails},
			calls:    "postgres",
		},
		"another version installed": {
			version:  "16",
			programs: programs{"initdb": "", "postgres": "echo '(PostgreSQL) 15.1'", "micromamba": installs, "npm": fails},
			calls:    "postgres micromamba",
		},
		"micromamba":          {programs: programs{"micromamba": installs, "mamba": installs, "npm": fails}, calls: "micromamba"},
		"mamba":               {programs: programs{"mamba": installs, "conda": installs, "npm": fails}, calls: "mamba"},
		"conda":               {programs: programs{"conda": installs, "npm": fails}, calls: "conda"},
		"failed installation": {programs: programs{"micromamba": fails, "npm": fails}, calls: "micromamba", says: "out of order"},
		"empty installation":  {programs: programs{"micromamba": "", "npm": fails}, calls: "micromamba", says: "does not run"},
		"only npm":            {programs: programs{"npm": fails}, calls: "npm", says: "npm pack"},
		"npm forbidden":       {noNpm: "1", programs: programs{"npm": fails}, says: "conda is on PATH, and PGUOW_NO_NPM is set"},
		"not on conda-forge":  {version: "19", programs: programs{"micromamba": installs}, says: "no build of it, and npm"},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t, c.version)
			t.Setenv(noNpmVar, c.noNpm)
			for program, script := range c.programs {
				m.give(program, script)
			}
			_, err := findBinaries(t.Context())
			if (err == nil) != (c.says == "") || err != nil && !strings.Contains(err.Error(), c.says) {
				t.Errorf("got %v, want %q", err, c.says)
			}
			m.wantCalls(c.calls)
		})
	}
}

func TestWithNoSourceTheErrorSaysWhatToInstall(t *testing.T) {
	newMachine(t, "16")
	t.Setenv("SOME_URL", "")
	_, _, err := Scratch(t.Context(), "SOME_URL")
	for _, want := range []string{"PostgreSQL 16 is not installed", "micromamba", "npm is not on PATH", "install postgresql", "set SOME_URL"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q in it", err, want)
		}
	}
}

func TestParallelCallersShareOneInstallation(t *testing.T) {
	m := newMachine(t, "17")
	m.give("micromamba", `case "$*" in *" --channel conda-forge --override-channels postgresql=17") ;; *) exit 1;; esac`+installs)
	var callers sync.WaitGroup
	for range 8 {
		callers.Go(func() {
			bin, err := findBinaries(t.Context())
			if major, runErr := bin.major(t.Context()); major != 17 {
				t.Errorf("got version %d, %v", major, errors.Join(err, runErr))
			}
		})
	}
	callers.Wait()
	m.must(os.Remove(m.dir + "/micromamba")) // The cache serves without it.
	m.find()
	m.wantCalls("micromamba")
}

func TestUnfinishedOrMovedInstallationIsReplaced(t *testing.T) {
	m := newMachine(t, "")
	m.give("micromamba", installs)
	env := condaEnv(filepath.Dir(string(m.find())))
	m.must(errors.Join(os.Remove(env.receipt()), os.Mkdir(string(env)+".packages", 0o700)))
	m.find()
	m.wantCalls("micromamba micromamba")

	t.Setenv("XDG_CACHE_HOME", m.dir)
	t.Setenv("HOME", m.dir)
	moved, err := reachableCache()
	m.must(errors.Join(err, os.MkdirAll(filepath.Dir(moved), 0o755), os.Rename(filepath.Dir(string(env)), moved)))
	m.find()
	m.wantCalls("micromamba micromamba micromamba")
}

func TestAnInstallerThatIsLeftRunningKeepsTheLock(t *testing.T) {
	m := newMachine(t, "")
	m.must(syscall.Mkfifo(m.dir+"/gate", 0o600))
	gate, err := os.OpenFile(m.dir+"/gate", os.O_RDWR, 0)
	m.must(err)
	defer gate.Close()
	m.give("micromamba", "exec 4<"+m.dir+"/gate >/dev/null 2>&1; read -r _ <&4 &"+installs)
	name := filepath.Dir(string(m.find())) + ".lock"

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := lockFile(ended, name); !errors.Is(err, syscall.EWOULDBLOCK) {
		t.Fatalf("locking beside the installer gave %v", err)
	}
	m.must(gate.Close())
	lock, err := lockFile(t.Context(), name)
	m.must(errors.Join(err, lock.Close()))
}

func TestTheServersUserCanReachTheInstallation(t *testing.T) {
	m := newMachine(t, "")
	m.give("micromamba", installs)
	defer syscall.Umask(syscall.Umask(0o077))
	if bin := m.find(); !sandbox.Reachable(string(bin)) {
		t.Errorf("%s is out of reach", bin)
	}
}
