package lockorder

import "github.com/pguow/pguow/internal/locks"

// Lock is a declared lock on some keys. It is a value: its methods return a changed copy.
type Lock struct{ request }

type request = locks.RequestHandle

// Set is the locks of one transaction, in any order and with any repeats.
type Set []Lock

// Advisory locks names, for what has no row yet. It needs READ COMMITTED isolation.
//
// The id of a name is the first eight bytes of SHA-256(namespace, a zero byte, key),
// read as a big-endian signed integer.
func Advisory(namespace string, keys ...string) Lock {
	return Lock{locks.Advisory(namespace, keys).Handle()}
}

// AdvisoryID takes the locks of pg_advisory_xact_lock(bigint). It needs READ COMMITTED isolation.
func AdvisoryID(ids ...int64) Lock { return Lock{locks.AdvisoryID(ids).Handle()} }

// Into stores the locked rows at dst, in place of what was there. T is a struct, or a pointer
// to one, whose fields scany maps to columns, and dst is one of:
//
//   - a *[]T, for the rows in key order;
//   - a *map[K]T, for the row of each key;
//   - a *T, for a lock of one key. It is zero if the row is missing.
//
// The last two fail if [By] finds several rows for a key.
//
// Only columns that have a field are fetched. A field without a column stays zero, unless a column
// differs from it only in case or punctuation: that is an error, which gives the tag to add.
func (l Lock) Into(dst any) Lock { return Lock{locks.RequestOf(l).Into(dst).Handle()} }

// AllowMissing accepts keys that have no row, which is otherwise [ErrMissing].
// Nothing is locked for such a key: use [Advisory] to guard its insert.
func (l Lock) AllowMissing() Lock { return Lock{locks.RequestOf(l).AllowMissing().Handle()} }

// NoWait fails with [ErrLocked] where the lock would wait for another transaction's. That ends the
// transaction, or the savepoint. The set's other locks still wait, and so does one for a table lock.
func (l Lock) NoWait() Lock { return Lock{locks.RequestOf(l).NoWait().Handle()} }
