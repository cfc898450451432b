package live

import (
	"cmp"
	"fmt"
	"time"
)

// Lines is the units of a pool that wait for a declared lock in the process.
type Lines interface {
	// Longest returns up to n lines, the longest first, and how many units wait in all of them.
	Longest(n int) (lines []Line, waiting int)
}

// Line is the units that wait for one key, which it does not show.
type Line struct {
	Table      string
	WholeTable bool // it is the table that is locked
	Waiting    int  // holding nothing
	OnServer   int  // holding a connection
	Head       *Unit
	Since      time.Time // when the head began to wait
	Holder     *Unit     // nil unless a unit of this pool has declared the key and holds it
}

// Compare puts the longer line first, and then the older.
func (l Line) Compare(other Line) int {
	return cmp.Or(other.Waiting-l.Waiting, l.Since.Compare(other.Since))
}

func (l Line) String() string {
	text := fmt.Sprintf("%d in line for a lock on %s, for %v", l.Waiting, l.Table, time.Since(l.Since).Round(time.Millisecond))
	if l.Holder != nil {
		text += fmt.Sprintf(", behind unit %q at %v", l.Holder.Name, l.Holder.Site)
	}
	return text
}

// LinesOr returns the pool's lines. If it has none yet, create makes them, unless that is nil.
func (p *Pool) LinesOr(create func() Lines) Lines {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lines == nil && create != nil {
		p.lines = create()
	}
	return p.lines
}

// Longest is that of the pool's lines.
func (p *Pool) Longest(n int) (lines []Line, waiting int) {
	if known := p.LinesOr(nil); known != nil {
		return known.Longest(n)
	}
	return nil, 0
}
