package locks

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/pguow/pguow/internal/rowscan"
)

// rowOf returns the type of one row of a destination: a slice, a map by key, or a row itself.
func rowOf(destination reflect.Type) reflect.Type {
	if kind := destination.Kind(); kind == reflect.Slice || kind == reflect.Map {
		return destination.Elem()
	}
	return destination
}

func (r Request) checkDestination(pointer reflect.Value) error {
	errKind := func() error {
		return errors.New("pass a pointer to a slice of structs, to a map of them by key, or to one struct")
	}
	if pointer.Kind() != reflect.Pointer || pointer.IsNil() {
		return errKind()
	}
	destination := pointer.Type().Elem()
	row := rowOf(destination)
	switch {
	case rowscan.Pointee(row).Kind() != reflect.Struct && (row.Kind() != reflect.Map || row.Key() != reflect.TypeFor[string]()):
		return errKind()
	case destination.Kind() == reflect.Map:
		if key := r.given.Type().Elem(); key != destination.Key() {
			return fmt.Errorf("the lock's keys are of type %v: give the map that key type", key)
		}
		for _, key := range r.given.Seq2() {
			if !key.Comparable() {
				return errors.New("a key cannot be a key of a map: pass a slice")
			}
		}
	case destination == row && len(r.keys) == 0:
		return errors.New("the lock has no key, so the struct would stay zero: pass a slice or a map")
	case destination == row && slices.ContainsFunc(r.keys, func(k Key) bool { return k != r.keys[0] }):
		return errSeveralKeys
	}
	return rowscan.Check(row)
}

var errSeveralKeys = errors.New("one struct cannot hold the rows of several keys: pass a slice or a map")

// address identifies a destination. A struct shares its pointer with its first field.
type address struct {
	pointer uintptr
	typ     reflect.Type
}

func addressOf(into reflect.Value) address { return address{into.UnsafeAddr(), into.Type()} }

// checkSharedDestinations refuses a destination that several requests cannot fill together.
func checkSharedDestinations(requests []Request) error {
	if len(requests) < 2 {
		return nil
	}
	first := make(map[address]*Request)
	for i := range requests {
		r := &requests[i]
		if !r.reads() {
			continue
		}
		var err error
		switch other, kind := first[addressOf(r.into)], r.into.Kind(); {
		case other == nil:
			first[addressOf(r.into)] = r
		case kind == reflect.Slice && other.table.whole == r.table.whole && other.noWait != r.noWait:
			err = errors.New("NoWait locks are taken last, so one slice would not be in key order: give them their own")
		case kind == reflect.Map && other.table.whole != r.table.whole:
			err = fmt.Errorf("the map also takes the rows of %v, whose keys could collide: give each table its own", other.table)
		case kind != reflect.Slice && kind != reflect.Map && (other.table.lookup != r.table.lookup || other.keys[0] != r.keys[0]):
			err = errSeveralKeys
		}
		if err != nil {
			return fmt.Errorf("lockorder: %v: Into(*%v): %w", r.table, r.into.Type(), err)
		}
	}
	return nil
}

// emptyDestinations never reuses their elements, which may hold an earlier attempt's changes.
func emptyDestinations(requests []Request) {
	for _, r := range requests {
		if r.into.Kind() == reflect.Map {
			r.into.Set(reflect.MakeMap(r.into.Type()))
		} else if r.into.IsValid() {
			r.into.SetZero()
		}
	}
}
