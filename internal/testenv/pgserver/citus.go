package pgserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
)

// CitusVar names a directory of server binaries that have the Citus extension.
const CitusVar = "PGUOW_CITUS_BIN"

// ErrNoCitus is StartCitus without such binaries.
var ErrNoCitus = errors.New("set " + CitusVar + " to the bin directory of a PostgreSQL that has the Citus extension")

var citusSettings = map[string]string{
	"shared_preload_libraries":                    "citus",
	"citus.node_conninfo":                         "sslmode=disable",
	"citus.distributed_deadlock_detection_factor": "1.1",
	"citus.recover_2pc_interval":                  "200ms", // or a prepared transaction keeps its locks for a minute
	"deadlock_timeout":                            "200ms",
}

// StartCitus starts n servers that have loaded Citus and share a password. They do not know each other yet.
func StartCitus(ctx context.Context, n int, o Options) (servers []*Server, err error) {
	dir := os.Getenv(CitusVar)
	if dir == "" {
		return nil, ErrNoCitus
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	settings, password := maps.Clone(defaultSettings), rand.Text()
	maps.Copy(settings, citusSettings)
	maps.Copy(settings, o.Settings)
	for range n {
		s := &Server{binaries: binaries(dir), settings: settings, password: password}
		if err := s.create(ctx, s.initdb); err != nil {
			for _, started := range servers {
				started.Stop()
			}
			return nil, fmt.Errorf("pgserver: starting Citus from %s: %w", dir, err)
		}
		servers = append(servers, s)
	}
	return servers, nil
}
