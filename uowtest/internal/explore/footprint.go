package explore

import (
	"cmp"
	"maps"
	"regexp"
	"strings"
)

// nameSet holds the names of relations: in lower case, and without their schemas.
type nameSet map[string]bool

func (s nameSet) meets(other nameSet) bool {
	for name := range s {
		if other[name] {
			return true
		}
	}
	return false
}

type isolation int

const (
	readCommitted isolation = iota
	repeatableRead
	serializable
)

// footprint is the most that some SQL can do, through all that it sets off. It
// comes from the words of the SQL, so a word that only looks like a name makes it too large.
type footprint struct {
	reads  nameSet // tables and sequences
	writes nameSet // tables; all are in reads too
	draws  nameSet // sequences that it may advance
	named  nameSet // tables that it reaches other than by a foreign key

	level     isolation // the strictest that it mentions
	peeks     bool      // it can tell, without waiting, how far others have got
	lingers   bool      // it may leave something in its session, such as a lock
	timed     bool      // it reads the time at which its transaction began
	commits   bool
	rollsBack bool
	catchesUp bool   // it runs what earlier statements have deferred
	opaque    string // if set, a reason why it could do anything
}

func newFootprint() *footprint {
	return &footprint{reads: nameSet{}, writes: nameSet{}, draws: nameSet{}, named: nameSet{}}
}

func (f *footprint) add(other *footprint) {
	maps.Copy(f.reads, other.reads)
	maps.Copy(f.writes, other.writes)
	maps.Copy(f.draws, other.draws)
	maps.Copy(f.named, other.named)
	f.level = max(f.level, other.level)
	f.peeks = f.peeks || other.peeks
	f.lingers = f.lingers || other.lingers
	f.timed = f.timed || other.timed
	f.commits = f.commits || other.commits
	f.rollsBack = f.rollsBack || other.rollsBack
	f.catchesUp = f.catchesUp || other.catchesUp
	f.opaque = cmp.Or(f.opaque, other.opaque)
}

// conflicts reports whether one writes a table that the other reads.
func (f *footprint) conflicts(other *footprint) bool {
	return f.writes.meets(other.reads) || other.writes.meets(f.reads)
}

// These match SQL in lower case, in its literals and comments too: a literal may be a function's body.
var (
	sqlWord     = regexp.MustCompile(`\w+`)
	changesRows = regexp.MustCompile(`\b(insert|update|delete|merge|copy)\b`)
	drawsFrom   = regexp.MustCompile(`\bnextval\s*\(\s*'([^']*)'\s*(::\s*regclass\s*)?\)`)
	peeking     = regexp.MustCompile(`\b(locked|nowait|lock_timeout|statement_timeout)\b(?s:.*)\bexception\s+when\b|\bexception\s+when\b(?s:.*)\b(lock_not_available|query_canceled|serialization_failure|others|sqlstate)\b|` +
		`\bskip(\s|/\*(?s:.*)\*/|--.*)+locked\b|\b(pg_try_advisory\w+|xmax|clock_timestamp|statement_timestamp|timeofday|uuidv7|uuid_generate_v1\w*)\b`)
	lingering  = regexp.MustCompile(`\b(pg_(try_)?advisory_(un)?lock\w*|setseed)\b|(;|\b(then|else|begin|loop))\s+(re)?set\s`)
	localValue = regexp.MustCompile(`,\s*true\s*\)`)
	readsClock = regexp.MustCompile(`\b(now|transaction_timestamp|current_time(stamp)?|localtime(stamp)?)\b`)
	commits    = regexp.MustCompile(`\bcommit\b|;\s*end\s*;\s*(begin|start|select|insert|update|delete|with)\b`)
	rollsBack  = regexp.MustCompile(`\b(rollback|abort)\b`)
	catchesUp  = regexp.MustCompile(`\bconstraints\b`)

	unreadable = regexp.MustCompile(`\b(create|alter|drop)\s+(or|table|index|unique|view|materialized|sequence|schema|function|procedure|trigger|type|domain|policy|rule|` +
		`extension|role|user|database|temp|temporary|unlogged|global|local)\b|\binto\s+(temp|temporary|unlogged)\s|\brefresh\s+materialized\b|\bsession\s+characteristics\b|\bu&"|` +
		`\b(execute|truncate|listen|grant|revoke|analyze)\s+[\w"'$(]|\b(nextval|setval|refcursor|xmin|ctid|txid_\w+|lo_\w+|lowrite|\w+_to_xml\w*|ts_stat|ts_rewrite|information_schema|default_transaction_\w+)\b`)
	systemName = regexp.MustCompile(`\bpg_\w+`)
	// harmless are the server's own tables and functions whose answers no actor changes but by DDL, and its locks.
	harmless = regexp.MustCompile(`^pg_(catalog|attribute|attrdef|class|namespace|type|enum|index|get_(viewdef|expr|serial_sequence)|typeof|notify|sleep\w*|backend_pid|trigger_depth|(try_)?advisory_\w+)$`)
)

// noteTraits adds what the text itself says, apart from the names in it.
func (f *footprint) noteTraits(text string) {
	f.level = max(f.level, levelIn(text))
	f.peeks = f.peeks || peeking.MatchString(text)
	f.lingers = f.lingers || lingering.MatchString(text) || strings.Count(text, "set_config") > len(localValue.FindAllString(text, -1))
	f.timed = f.timed || readsClock.MatchString(text)
	f.commits = f.commits || commits.MatchString(text)
	f.rollsBack = f.rollsBack || rollsBack.MatchString(text)
	f.catchesUp = f.catchesUp || catchesUp.MatchString(text)
	if found := unreadable.FindString(text); found != "" {
		f.opaque = cmp.Or(f.opaque, cmp.Or(sqlWord.FindString(found), found))
	}
	for _, name := range systemName.FindAllString(text, -1) {
		if !harmless.MatchString(name) {
			f.opaque = cmp.Or(f.opaque, name)
		}
	}
}

func levelIn(text string) isolation {
	switch {
	case strings.Contains(text, "serializable"):
		return serializable
	case strings.Contains(text, "repeatable"):
		return repeatableRead
	}
	return readCommitted
}
