package setting

import (
	"math"
	"strconv"
	"strings"
	"time"
)

// DefaultLockTimeout is the lock timeout of a session that has no stricter one. limitsSQL repeats it.
const DefaultLockTimeout = 5 * time.Second

// Limits is what every transaction sets. A negative duration is no limit. A zero one is
// the default, or the session's value if that is stricter.
type Limits struct {
	Lock, Idle time.Duration
	Unit       string // joins application_name
}

// limitsSQL is three columns. Their values are the settings that limitNames names.
const limitsSQL = `set_config('lock_timeout', coalesce($1, CASE current_setting('lock_timeout') WHEN '0' THEN '5s'
		ELSE date_part('epoch', least(current_setting('lock_timeout')::interval, '5s')) || 's' END), true),
	set_config('application_name', ltrim(left(current_setting('application_name'), 58 - octet_length($2::text)) || ' uow:' || $2::text), true),
	set_config('idle_in_transaction_session_timeout', coalesce($3, CASE current_setting('idle_in_transaction_session_timeout') WHEN '0' THEN '1min'
		ELSE date_part('epoch', least(current_setting('idle_in_transaction_session_timeout')::interval, '1min')) || 's' END), true)`

var limitNames = [...]string{"lock_timeout", "application_name", "idle_in_transaction_session_timeout"}

func (l Limits) args() []any {
	args := append(make([]any, 0, 4), nil, l.label(), nil) // and a Hurry
	if l.Lock != 0 {
		args[0] = milliseconds(l.Lock)
	}
	if l.Idle != 0 {
		args[2] = milliseconds(l.Idle)
	}
	return args
}

// label is what the unit adds to application_name, of which the server keeps 63 bytes.
func (l Limits) label() string {
	const room = 40
	if len(l.Unit) <= room {
		return l.Unit
	}
	return strings.ToValidUTF8(l.Unit[:room], "")
}

// LockTimeout returns the setting for a limit that is not zero.
func LockTimeout(limit time.Duration) Entry { return Entry{"lock_timeout", milliseconds(limit)} }

// milliseconds writes a limit as the server takes it: rounded up, and 0 for none.
func milliseconds(limit time.Duration) string {
	if limit < 0 {
		return "0"
	}
	return strconv.FormatInt(min(int64((limit-1)/time.Millisecond)+1, math.MaxInt32), 10)
}
