package explore

import (
	"bytes"
	"fmt"
	"path"
	"regexp"
	"runtime"
	"strings"

	"github.com/pguow/pguow/internal/sqlcache"
)

// libraryFunction matches the code between a user's call and the wire.
var libraryFunction = regexp.MustCompile(`^(runtime|sync|time|context|reflect|database/sql|internal/[\w/]+)\.|^github\.com/jackc/|` +
	`^github\.com/pguow/pguow/((uow|uowtest|lockorder|optimistic|retry|hooks)\.|(uowtest/)?internal/)`)

// usersCode is false for libraries, the user's dependencies, and sqlc's output.
func usersCode(function, file string) bool {
	if strings.Contains(file, "@v") || strings.Contains(file, "/vendor/") || strings.HasSuffix(file, ".sql.go") {
		return false
	}
	return strings.HasSuffix(file, "_test.go") || !libraryFunction.MatchString(function)
}

// sites has the call site of each stack, since every schedule comes by the same ones.
var sites sqlcache.Cache[[64]uintptr]

// callSite returns the innermost line of the user's code on this goroutine's stack, if there is one.
func callSite() string {
	var pcs [64]uintptr
	n := runtime.Callers(2, pcs[:])
	return sites.Get(pcs, func(pcs [64]uintptr) string { return siteIn(pcs[:n]) })
}

func siteIn(stack []uintptr) string {
	frames := runtime.CallersFrames(stack)
	for more := true; more; {
		var frame runtime.Frame
		if frame, more = frames.Next(); usersCode(frame.Function, frame.File) {
			return fmt.Sprintf("%s:%d", path.Base(frame.File), frame.Line)
		}
	}
	return ""
}

// goroutineID returns the words with which this goroutine's stack trace begins.
func goroutineID() string {
	var buf [64]byte
	id, _, _ := bytes.Cut(buf[:runtime.Stack(buf[:], false)], []byte("["))
	return string(id)
}

var tracedFrame = regexp.MustCompile(`(?m)^(\S.*)\n\t(.+):(\d+)`)

// goroutineSite is callSite for another goroutine.
func goroutineSite(id string) string {
	buf := make([]byte, 4<<20)
	for trace := range strings.SplitSeq(string(buf[:runtime.Stack(buf, true)]), "\n\n") {
		if id == "" || !strings.HasPrefix(trace, id) {
			continue
		}
		for _, frame := range tracedFrame.FindAllStringSubmatch(trace, -1) {
			if usersCode(strings.TrimPrefix(frame[1], "created by "), frame[2]) {
				return path.Base(frame[2]) + ":" + frame[3]
			}
		}
	}
	return ""
}
