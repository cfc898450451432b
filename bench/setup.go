package main

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"time"
)

// A setup is where and how the figures were taken.
type setup struct {
	Processor, Platform   string
	Cores                 int
	Server                string
	Settings              map[string]string
	Versions              []string
	Rounds                int
	Duration, WarmUp      time.Duration
	Scenarios, Contenders string // the patterns
}

func (b *bench) setup() setup {
	return setup{
		Processor: processor(), Platform: runtime.GOOS + "/" + runtime.GOARCH, Cores: runtime.NumCPU(),
		Server: b.serverVersion, Settings: serverSettings, Versions: append([]string{runtime.Version()}, peerVersions()...),
		Rounds: b.repeats, Duration: b.duration, WarmUp: b.warmUp(),
		Scenarios: b.scenarioPattern, Contenders: b.contenderPattern,
	}
}

func (s setup) String() string {
	var settings []string
	for name, value := range s.Settings {
		settings = append(settings, "`"+name+"="+value+"`")
	}
	slices.Sort(settings)
	lines := []string{
		fmt.Sprintf("Machine: %s, %d cores, %s, shared by the clients, the proxy and the server.", s.Processor, s.Cores, s.Platform),
		fmt.Sprintf("Server: PostgreSQL %s with %s, and `fsync=off` outside the fsync scenario.", s.Server, strings.Join(settings, ", ")),
		fmt.Sprintf("Versions: %s.", strings.Join(s.Versions, ", ")),
		fmt.Sprintf("Runs: %d rounds of %v, each after %v of warm-up, with %d clients on %d connections.", s.Rounds, s.Duration, s.WarmUp, clientCount, poolSize),
		fmt.Sprintf("Longer runs: %v in a jam, %v for `crowd`, %d rounds for `lines`, and one round of %v for `retry/sustained`.",
			jamFactor*s.Duration, crowdFactor*s.Duration, overheadFactor*s.Rounds, sustainedFactor*s.Duration),
	}
	if s.Scenarios != "" || s.Contenders != "" {
		lines = append(lines, fmt.Sprintf("A partial run, so the fastest peer is the fastest that ran: `-scenarios %q -contenders %q`.", s.Scenarios, s.Contenders))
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
