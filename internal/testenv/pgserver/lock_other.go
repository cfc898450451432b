//go:build !unix

package pgserver

import (
	"context"
	"errors"
	"os"
)

func lockFile(context.Context, string) (*os.File, error) { return nil, errors.ErrUnsupported }
