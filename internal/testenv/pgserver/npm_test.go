//go:build unix

package pgserver

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
)

// fakeNpm puts on PATH an npm that serves one small package, and counts its calls.
func fakeNpm(t *testing.T) (p npmPackage, calls func() int) {
	var archive bytes.Buffer
	zipped := gzip.NewWriter(&archive)
	files := tar.NewWriter(zipped)
	err := files.AddFS(fstest.MapFS{
		"package/native/bin/server":       {Data: []byte("#!/bin/sh\necho 'postgres (PostgreSQL) 19beta1'\n")},
		"package/native/pg-symlinks.json": {Data: []byte(`[{"source": "native/bin/server", "target": "native/bin/postgres"}]`)},
	})
	dir := t.TempDir()
	script := fmt.Sprintf("#!/bin/sh\nprintf x >>'%[1]s/calls'\ncp '%[1]s/archive' embedded-postgres-test-1.tgz\n", dir)
	if err := errors.Join(err, files.Close(), zipped.Close(),
		os.WriteFile(dir+"/archive", archive.Bytes(), 0o600), os.WriteFile(dir+"/npm", []byte(script), 0o700)); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	sum := sha512.Sum512(archive.Bytes())
	return npmPackage{"test", "1", "sha512-" + base64.StdEncoding.EncodeToString(sum[:])}, func() int {
		marks, _ := os.ReadFile(dir + "/calls")
		return len(marks)
	}
}

func TestParallelCallersShareOneDownload(t *testing.T) {
	p, calls := fakeNpm(t)
	cache := t.TempDir()
	if err := os.MkdirAll(cache+"/postgresql-1-test.partial/native/bin/postgres", 0o755); err != nil { // as a killed download leaves it
		t.Fatal(err)
	}
	bins := make([]binaries, 8)
	var callers sync.WaitGroup
	for i := range bins {
		callers.Go(func() {
			var err error
			if bins[i], err = p.cachedIn(t.Context(), cache); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
	for _, bin := range bins {
		if major, err := bin.major(t.Context()); major != 19 {
			t.Errorf("got version %d, %v", major, err)
		}
	}
	if calls() != 1 {
		t.Errorf("npm ran %d times", calls())
	}
}

func TestWrongChecksumIsRefused(t *testing.T) {
	p, _ := fakeNpm(t)
	p.integrity = pins[defaultMajor][0].integrity
	cache := t.TempDir()
	if _, err := p.cachedIn(t.Context(), cache); err == nil || !strings.Contains(err.Error(), "checksum") {
		t.Errorf("got %v", err)
	}
	if left, _ := filepath.Glob(cache + "/*/*"); len(left) > 0 {
		t.Errorf("the cache holds %v", left)
	}
}
