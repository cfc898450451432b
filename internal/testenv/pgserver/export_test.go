package pgserver

import "context"

// BinDir returns the directory of the binaries that Start would use.
func BinDir(ctx context.Context) (string, error) {
	bin, err := findBinaries(ctx)
	return string(bin), err
}
