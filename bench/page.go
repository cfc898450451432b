package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
)

const pageFile, chartFile = "performance.md", "performance.svg"

// renderPage returns the page in dir with new text between each pair of markers.
func renderPage(dir string, f findings, setup string) (string, error) {
	path := filepath.Join(dir, pageFile)
	content, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("-write takes the folder of %s: %w", pageFile, err)
	}
	page := string(content)
	for name, text := range map[string]string{
		"chart":   "![Commits a second for each contender in each scenario](" + chartFile + ")\n",
		"targets": f.targetsText(),
		"losses":  f.lossesText(),
		"figures": f.figuresText(),
		"setup":   setup,
	} {
		start, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
		before, rest, _ := strings.Cut(page, start)
		_, after, found := strings.Cut(rest, end)
		if !found {
			return "", fmt.Errorf("%s needs the marker %s, and after it %s", path, start, end)
		}
		page = before + start + "\n\n" + text + "\n" + end + after
	}
	return page, nil
}

func writePage(dir string, f findings, setup string) error {
	page, err := renderPage(dir, f, setup)
	if err != nil {
		return err
	}
	return errors.Join(
		os.WriteFile(filepath.Join(dir, pageFile), []byte(page), 0o644),
		os.WriteFile(filepath.Join(dir, chartFile), []byte(chart(f.ofKind(contest))), 0o644))
}

// setupText says where and how the figures were taken.
func (b *bench) setupText() string {
	var settings []string
	for name, value := range serverSettings {
		settings = append(settings, "`"+name+"="+value+"`")
	}
	slices.Sort(settings)
	lines := []string{
		fmt.Sprintf("Machine: %s, %d cores, %s/%s, shared by the clients, the proxy and the server.", processor(), runtime.NumCPU(), runtime.GOOS, runtime.GOARCH),
		fmt.Sprintf("Server: PostgreSQL %s with %s, and `fsync=off` outside the fsync scenario.", b.serverVersion, strings.Join(settings, ", ")),
		fmt.Sprintf("Versions: %s, %s.", runtime.Version(), strings.Join(peerVersions(), ", ")),
		fmt.Sprintf("Runs: %d rounds of %v, each after %v of warm-up, with %d clients on %d connections. Those of crowd are %d times as long, those of a jam %d times, lines has %d times the rounds, and retry/sustained is one run of %v.",
			b.repeats, b.duration, b.warmUp(), clientCount, poolSize, crowdFactor, jamFactor, overheadFactor, sustainedFactor*b.duration),
	}
	if b.scenarioPattern != "" || b.contenderPattern != "" {
		lines = append(lines, fmt.Sprintf("A partial run, so the fastest peer is the fastest that ran: `-scenarios %q -contenders %q`.", b.scenarioPattern, b.contenderPattern))
	}
	return "- " + strings.Join(lines, "\n- ") + "\n"
}

func processor() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // Linux only
	if model := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(info); model != nil {
		return string(model[1])
	}
	return "unknown processor"
}

func peerVersions() (versions []string) {
	names := map[string]string{
		"github.com/jackc/pgx/v5":                             "pgx",
		"github.com/avito-tech/go-transaction-manager/trm/v2": "go-transaction-manager",
		"github.com/cockroachdb/cockroach-go/v2":              "cockroach-go",
		"gorm.io/gorm":                                        "GORM",
		"github.com/uptrace/bun":                              "bun",
	}
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, module := range build.Deps {
			if name, ok := names[module.Path]; ok {
				versions = append(versions, name+" "+module.Version)
			}
		}
	}
	return versions
}
