// Package callsite names places in the user's code.
package callsite

import (
	"path"
	"runtime"
	"strconv"
	"strings"
)

// Site is a return address, cheap to take and resolved only when it is shown.
type Site uintptr

// Caller returns the place from which the function that calls it was called.
func Caller() Site {
	var pc [1]uintptr
	runtime.Callers(3, pc[:])
	return Site(pc[0])
}

// String returns "file.go:12".
func (s Site) String() string { return place(s.frame()) }

// Function returns the name of the function that holds s, such as "bank.(*Bank).Transfer".
func (s Site) Function() string { return path.Base(s.frame().Function) }

func (s Site) frame() runtime.Frame {
	frame, _ := runtime.CallersFrames([]uintptr{uintptr(s)}).Next()
	return frame
}

func place(frame runtime.Frame) string {
	if frame.File == "" {
		return "an unknown line"
	}
	return path.Base(frame.File) + ":" + strconv.Itoa(frame.Line)
}

// Stack is the innermost frames of a goroutine.
type Stack [32]uintptr

// Capture returns the stack of its caller.
func Capture() (s Stack) {
	runtime.Callers(2, s[:])
	return s
}

// String returns the innermost line that is not a library's, up to two of its callers, and the
// outermost line of the callback that they run in: the inner ones may all be a dependency's.
func (s Stack) String() string {
	const innermost = 3
	var places []string
	inCallback := false
	frames := runtime.CallersFrames(s[:])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if frame.Function != "" && !inLibrary(frame.Function) {
			places = append(places, place(frame))
		} else if len(places) > 0 {
			inCallback = strings.HasPrefix(frame.Function, module)
			break
		}
	}
	if !inCallback {
		places = places[:min(len(places), innermost)]
	} else if len(places) > innermost+1 {
		places = append(places[:innermost], "...", places[len(places)-1])
	}
	switch len(places) {
	case 0:
		return place(runtime.Frame{})
	case 1:
		return places[0]
	}
	return places[0] + " (called from " + strings.Join(places[1:], ", ") + ")"
}

const module = "github.com/pguow/pguow/"

var libraries = []string{
	module + "uow.", module + "uowsql/", module + "optimistic.", module + "lockorder.", module + "retry.", module + "hooks.", module + "internal/",
	"github.com/jackc/", "github.com/georgysavva/scany/", "database/sql.", "runtime.", "testing.", "sync.", "golang.org/x/sync/",
}

func inLibrary(function string) bool {
	for _, prefix := range libraries {
		if strings.HasPrefix(function, prefix) {
			return true
		}
	}
	return false
}
