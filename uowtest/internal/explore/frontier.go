package explore

import "slices"

// frontier holds what a search has yet to try, and gives it out by its number of
// interruptions: switches away from an actor that could have gone on.
type frontier[T any] struct {
	limit     int // if positive, the most interruptions
	level     int // those of the item given out last
	now, next []T
	lateFirst bool // give out the interruptions of one level in reverse
}

// push adds an item that follows from the one given out last.
func (f *frontier[T]) push(item T, interrupts bool) {
	switch {
	case !interrupts:
		f.now = append(f.now, item)
	case f.limit == 0 || f.level < f.limit:
		f.next = append(f.next, item)
	}
}

func (f *frontier[T]) empty() bool { return len(f.now)+len(f.next) == 0 }

// nextLevel returns the interruptions of the item that comes next.
func (f *frontier[T]) nextLevel() int {
	if len(f.now) == 0 {
		return f.level + 1
	}
	return f.level
}

func (f *frontier[T]) pop() (item T, ok bool) {
	if f.empty() {
		return item, false
	}
	if len(f.now) == 0 {
		f.now, f.next = f.next, nil
		f.level++
		if f.lateFirst {
			slices.Reverse(f.now)
		}
	}
	item, f.now = f.now[0], f.now[1:]
	return item, true
}
