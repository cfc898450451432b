package locks

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unsafe"
)

// Mode is the strength of a row lock. Each conflicts with all that a weaker one does.
type Mode uint8

// The modes, weakest first.
const (
	KeyShare Mode = iota + 1
	Share
	NoKeyUpdate
	Update
)

// String returns the mode's SQL clause.
func (m Mode) String() string {
	return [...]string{"", "FOR KEY SHARE", "FOR SHARE", "FOR NO KEY UPDATE", "FOR UPDATE"}[m]
}

// Request is one declared lock. It does not change once made.
type Request struct {
	table        *Table
	mode         Mode
	allowMissing bool
	noWait       bool
	bare         bool
	keys         []Key         // as given
	given        reflect.Value // the caller's slice of keys, for an error to list and a map to hold
	into         reflect.Value // the slice, map or struct to fill, if any
	err          error
}

// Lock requests the rows of a slice of keys.
func (t *Table) Lock(mode Mode, keys reflect.Value) Request {
	r := Request{table: t, mode: mode, given: keys, err: t.err}
	if r.err != nil {
		return r
	}
	// All keys share one string.
	var smallEnds [maxListedKeys]int
	text, ends := make([]byte, 0, keys.Len()*len(t.encoders)*intPartSize), slices.Grow(smallEnds[:0], keys.Len())
	for i := range keys.Len() {
		for column, encode := range t.encoders {
			if text, r.err = encode(text, t.KeyColumn(keys.Index(i), column)); r.err != nil {
				r.err = fmt.Errorf("lockorder: %v: %w", t, r.err)
				return r
			}
		}
		ends = append(ends, len(text))
	}
	all, start := Key(unsafe.String(unsafe.SliceData(text), len(text))), 0 // text is never written again
	r.keys = make([]Key, len(ends))
	for i, end := range ends {
		r.keys[i], start = all[start:end], end
	}
	return r
}

// Advisory requests the advisory locks for names in a namespace.
func Advisory(namespace string, names []string) Request {
	if namespace == "" || strings.Contains(namespace, "\x00") {
		return Request{table: advisory, err: fmt.Errorf("lockorder: the advisory namespace %q is empty or holds a NUL byte: name what is locked", namespace)}
	}
	ids := make([]int64, len(names))
	for i, name := range names {
		// Running services depend on this hash: it must never change.
		sum := sha256.Sum256([]byte(namespace + "\x00" + name))
		ids[i] = int64(binary.BigEndian.Uint64(sum[:]))
	}
	return AdvisoryID(ids)
}

// AdvisoryID requests advisory locks by number.
func AdvisoryID(ids []int64) Request {
	r := Request{table: advisory, mode: Update, keys: make([]Key, len(ids))}
	for i, id := range ids {
		r.keys[i] = Key(appendInt(nil, id))
	}
	return r
}

// Into returns r with a destination for its rows.
func (r Request) Into(dst any) Request {
	if r.Err() != nil {
		return r
	}
	pointer := reflect.ValueOf(dst)
	if r.table == advisory {
		r.err = errors.New("lockorder: an advisory lock has no rows: drop Into")
	} else if err := r.checkDestination(pointer); err != nil {
		r.err = fmt.Errorf("lockorder: %v: Into(%T): %w", r.table, dst, err)
	} else if r.into = pointer.Elem(); r.into.Kind() == reflect.Map { // the caller may reuse its slice
		r.given = reflect.AppendSlice(reflect.Zero(r.given.Type()), r.given)
	}
	return r
}

// NoWait returns r as a lock that fails with [ErrLocked] if it is taken.
func (r Request) NoWait() Request {
	r.noWait = true
	return r
}

// AllowMissing returns r without the check that each key has a row.
func (r Request) AllowMissing() Request {
	r.allowMissing = true
	return r
}

// Bare returns only the locks of r: it reads nothing and misses nothing.
// A plan leaves out a bare NoWait lock, which never needs to be taken early.
func (r Request) Bare() Request {
	return Request{table: r.table, mode: r.mode, keys: r.keys, allowMissing: true, noWait: r.noWait, bare: true}
}

// Only returns the bare request for key i alone.
func (r Request) Only(i int) Request {
	r.keys = r.keys[i : i+1]
	return r.Bare()
}

// taken returns the keys that a plan takes.
func (r Request) taken() []Key {
	if r.bare && r.noWait {
		return nil
	}
	return r.keys
}

func (r Request) reads() bool { return r.into.IsValid() && len(r.keys) > 0 }

// Err returns what is wrong with the request, if anything.
func (r Request) Err() error { return cmp.Or(r.err, cmp.Or(r.table, undeclared).err) }

// Keys returns the keys in the order given. The caller must not change them.
func (r Request) Keys() []Key { return r.keys }

// String describes r without its keys, which may be private.
func (r Request) String() string {
	if r.table == advisory {
		return fmt.Sprintf("advisory × %d", len(r.keys))
	}
	return fmt.Sprintf("%v %v × %d", cmp.Or(r.table, undeclared), r.mode, len(r.keys))
}

// Unit is a pgx.Tx that belongs to a unit of work, which knows what is held already.
type Unit interface {
	LockInOrder(ctx context.Context, requests []Request) error
}
