package lockcheck

import (
	"fmt"
	"iter"
	"os"
	"path"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"unique"

	"github.com/pguow/pguow/internal/callsite"
)

const module = "github.com/pguow/pguow/"

// stack is deep enough to get through an ORM.
type stack [64]uintptr

// place is a line of the user's code. It is cheap to take, and resolved only when it is needed.
type place struct {
	site   callsite.Site // or else:
	stack  unique.Handle[stack]
	commit bool // it is the end of the unit that begins at site
}

func here() place {
	var s stack
	runtime.Callers(2, s[:])
	return place{stack: unique.Make(s)}
}

func (p place) frames() iter.Seq[runtime.Frame] {
	return func(yield func(runtime.Frame) bool) {
		s := p.stack.Value()
		end := slices.Index(s[:], 0)
		if end < 0 {
			end = len(s)
		}
		frames := runtime.CallersFrames(s[:end])
		for more := true; more; {
			var frame runtime.Frame
			if frame, more = frames.Next(); !yield(frame) {
				return
			}
		}
	}
}

// cache keeps what is slow to find out and never changes.
type cache[K comparable, V any] struct{ known sync.Map }

func (c *cache[K, V]) get(key K, find func() V) V {
	known, ok := c.known.Load(key)
	if !ok {
		known, _ = c.known.LoadOrStore(key, find())
	}
	value, _ := known.(V)
	return value
}

var (
	lines     cache[place, string]
	bypasses  cache[place, bool]
	generated cache[string, bool]
)

// String returns the innermost line that the user wrote, and the line of the callback that led there.
func (p place) String() string {
	switch {
	case p.commit:
		return "its commit"
	case p.site != 0:
		return p.site.String()
	}
	return lines.get(p, func() string {
		var found []string
		inCallback := false
		for frame := range p.frames() {
			if usersCode(frame) {
				found = append(found, fmt.Sprintf("%s:%d", path.Base(frame.File), frame.Line))
			} else if inCallback = len(found) > 0 && strings.HasPrefix(frame.Function, module+"uow."); inCallback {
				break
			}
		}
		switch {
		case len(found) == 0:
			return "an unknown line"
		case !inCallback || found[0] == found[len(found)-1]:
			return found[0]
		}
		return found[0] + " (called from " + found[len(found)-1] + ")"
	})
}

var (
	libraryFunction = regexp.MustCompile(`^(runtime|testing|sync|context|reflect|database/sql|net/http)\.|^github\.com/jackc/|` +
		`^` + regexp.QuoteMeta(module) + `((uow|uowsql|uowtest|lockorder|optimistic|retry|hooks)\.|(\w+/)?internal/)`)
	generatedMark = regexp.MustCompile(`(?m)^// Code generated .* DO NOT EDIT\.\r?$`)
)

// usersCode is false for libraries, the user's dependencies, and what sqlc or ent has written.
func usersCode(f runtime.Frame) bool {
	switch {
	case f.File == "" || strings.Contains(f.File, "@v") || strings.Contains(f.File, "/vendor/"):
		return false
	case strings.HasSuffix(f.File, "_test.go"):
		return true
	}
	return !libraryFunction.MatchString(f.Function) && !generated.get(f.File, func() bool {
		source, _ := os.ReadFile(f.File) // a file that cannot be read counts as the user's
		return generatedMark.Match(source)
	})
}

// bypassesTx reports whether the answer that is being read is to a statement on the bare connection, which no Calls has announced.
func bypassesTx() bool {
	p := here()
	return bypasses.get(p, func() bool {
		for frame := range p.frames() {
			if strings.HasPrefix(frame.Function, module+"internal/querier.") {
				return false
			}
		}
		return true
	})
}
