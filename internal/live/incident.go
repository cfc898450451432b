package live

import (
	"time"

	"github.com/pguow/pguow/internal/callsite"
)

// Failure is what may be shown of an error. An error's own text may hold keys and arguments.
type Failure struct {
	Kind        Kind // empty for no error
	SQLState    string
	Table       string
	Explanation string // of a deadlock
}

// Kind is a class of errors, as spans and metrics name it.
type Kind string

// The kinds that are counted on their own. Package explain names the others.
const (
	Deadlock        Kind = "deadlock"
	LockTimeout     Kind = "lock_timeout"
	VersionConflict Kind = "version_conflict"
	CommitUnknown   Kind = "commit_unknown"
	Other           Kind = "other"
)

// Incident is an attempt that failed.
type Incident struct {
	Failure
	Time    time.Time
	Unit    string
	Site    callsite.Site
	Attempt int
}

// Incidents keeps the last 50 of one sort. The zero value is ready to use.
type Incidents struct{ ring ring[Incident] }

// Add records an incident.
func (l *Incidents) Add(i Incident) { l.ring.add(i, 50) }

// Recent returns the incidents, newest first.
func (l *Incidents) Recent() []Incident { return l.ring.newestFirst() }
