package uowvet

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A fixture marks each line that must be reported with a comment: want `pattern`.
// With alone in place of want, only the whole program shows it, and with unlikely, only that flag.
var (
	expectation = regexp.MustCompile("(?://|/\\*) (want|alone|unlikely)((?: `[^`]*`)+)")
	pattern     = regexp.MustCompile("`([^`]*)`")
)

const fixtures = "testdata/fixtures"

type report struct{ Category, Posn, Message string }

func (r report) line() string { return r.Posn[:strings.LastIndexByte(r.Posn, ':')] }

// decode reads vet's JSON: a stream of objects, by package and analyzer.
func decode(t *testing.T, output []byte) []report {
	t.Helper()
	var reports []report
	for decoder := json.NewDecoder(bytes.NewReader(output)); decoder.More(); {
		var tree map[string]map[string][]report
		if err := decoder.Decode(&tree); err != nil {
			t.Fatalf("%v in:\n%s", err, output)
		}
		for _, analyzers := range tree {
			reports = append(reports, analyzers["uowvet"]...)
		}
	}
	return reports
}

func reportsOf(t *testing.T, args ...string) []report {
	t.Helper()
	code, stdout, stderr := uowvet(t, append([]string{"-json"}, args...)...)
	if code != exitClean {
		t.Fatalf("exit code %d:\n%s", code, stderr)
	}
	return decode(t, []byte(stdout))
}

// compare holds reports against the comments in the files under the current directory.
func compare(t *testing.T, reports []report, markers ...string) {
	t.Helper()
	root, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	expected := 0
	err = filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".go" {
			return err
		}
		source, err := os.ReadFile(path)
		for i, text := range strings.Split(string(source), "\n") {
			comment := expectation.FindStringSubmatch(text)
			if comment == nil || !slices.Contains(markers, comment[1]) {
				continue
			}
			line := fmt.Sprintf("%s:%d", path, i+1)
			for _, quoted := range pattern.FindAllStringSubmatch(comment[2], -1) {
				expected++
				want := regexp.MustCompile(quoted[1])
				found := slices.IndexFunc(reports, func(r report) bool { return r.line() == line && want.MatchString(r.Message) })
				if found < 0 {
					t.Errorf("%s: no report matches %s", line, want)
					continue
				}
				reports = slices.Delete(reports, found, found+1)
			}
		}
		return err
	})
	if err != nil || expected == 0 {
		t.Fatalf("read %d expectations: %v", expected, err)
	}
	for _, r := range reports {
		t.Errorf("%s: unexpected: %s", r.Posn, r.Message)
	}
}

func TestFixturesAsOneProgram(t *testing.T) {
	t.Chdir(fixtures)
	// This one runs in the test's process, so that the race detector sees the loader.
	var stdout, stderr bytes.Buffer
	if code := command([]string{"-json", "./..."}, &stdout, &stderr); code != exitClean {
		t.Fatalf("exit code %d:\n%s", code, &stderr)
	}
	compare(t, decode(t, stdout.Bytes()), "want", "alone")
}

func TestUnlikelyReportsAreCountedAndShownOnRequest(t *testing.T) {
	t.Chdir(fixtures + "/registry")
	compare(t, reportsOf(t, "-unlikely", "."), "want", "unlikely")
	if _, _, stderr := uowvet(t, "."); !strings.Contains(stderr, "; 1 more depend on a map's key") {
		t.Errorf("the summary does not count it:\n%s", stderr)
	}
}

func TestFixturesUnderGoVet(t *testing.T) {
	t.Chdir(fixtures)
	vet := func(args ...string) ([]byte, error) {
		return exec.Command("go", slices.Concat([]string{"vet", "-vettool=" + tool, raceFlag()}, args)...).CombinedOutput()
	}

	output, err := vet("-json", "./...")
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	compare(t, decode(t, regexp.MustCompile(`(?m)^#.*$`).ReplaceAll(output, nil)), "want")

	if output, err := vet("./slow"); err == nil || !bytes.Contains(output, []byte("during a sleep")) || bytes.Contains(output, []byte("uowvet: ")) {
		t.Errorf("with reports, go vet gave %v:\n%s", err, output)
	}
	if output, err := vet("-slow=false", "./slow"); err != nil {
		t.Errorf("with the check switched off, go vet gave %v:\n%s", err, output)
	}
}
