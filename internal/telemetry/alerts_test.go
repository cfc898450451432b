package telemetry

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgtest"
)

func TestTheDocumentedAlertsFire(t *testing.T) {
	promtool, dir := pgtest.Need(t, "promtool"), t.TempDir()
	doc, err := os.ReadFile("../../docs/observability.md")
	if err != nil {
		t.Fatal(err)
	}
	_, rules, _ := strings.Cut(string(doc), "```yaml\n")
	rules, _, _ = strings.Cut(rules, "```")
	if err := os.WriteFile(filepath.Join(dir, "alerts.yml"), []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.CopyFS(dir, os.DirFS("testdata")); err != nil {
		t.Fatal(err)
	}
	if output, err := exec.CommandContext(t.Context(), promtool, "test", "rules", filepath.Join(dir, "alerts_test.yml")).CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
}
