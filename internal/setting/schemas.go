package setting

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/outcome"
)

// Schemas decides whether each search_path gets prepared statements of its own. The zero value is ready to use.
//
// The server looks a statement's tables up again when the path changes, so schemas that are alike
// share one, and pgx's cache stays warm for any number of them. It fails where their types differ,
// as during a migration or with an enum in each schema. Then they are kept apart for a while.
type Schemas struct {
	apartUntil atomic.Pointer[time.Time]
}

const apartFor = time.Minute

// SearchPath returns the entry of that name.
func (l List) SearchPath() (path string, set bool) {
	i := slices.IndexFunc(l, func(e Entry) bool { return e.Name == "search_path" })
	if i < 0 {
		return "", false
	}
	return l[i].Value, true
}

// Tag returns the [wire.Conn].Tag for a path: empty while statements are shared.
func (s *Schemas) Tag(path string) string {
	if until := s.apartUntil.Load(); until == nil || time.Now().After(*until) {
		return ""
	}
	sum := sha256.Sum256([]byte(path))
	return fmt.Sprintf("\n/* %x */", sum[:8])
}

// Separate takes the error of work that shared its statements, and reports whether that may be
// why. If so, the work is worth another attempt, for which they are kept apart.
func (s *Schemas) Separate(err error) bool {
	const noSuchOperator, wrongType = "42883", "42804" // a parameter has another schema's type
	code := failure.Code(err)
	if code != noSuchOperator && code != wrongType && outcome.Classify(err) != outcome.StalePlan {
		return false
	}
	s.apartUntil.Store(new(time.Now().Add(apartFor)))
	return true
}
