package setting

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"
)

// blankTag has a place for each setting in tagged. A role counts since a path can hold $user,
// and leaves out the schemas that the role may not use.
const blankTag = "\n/* ---------------- ---------------- */"

var tagged = [...]string{"search_path", "role"}

// Tag returns the [wire.Conn].Tag for l, made on top of the settings whose tag is outer.
//
// Schemas must not share a prepared statement, however alike they look. The server finds its tables
// again, but keeps the types of its parameters: 12.5 for a numeric would be sent as another schema's integer.
func (l List) Tag(outer string) string {
	var tag []byte
	for _, e := range l {
		place := slices.Index(tagged[:], e.Name)
		if place < 0 {
			continue
		}
		if tag == nil {
			tag = []byte(blankTag)
			copy(tag, outer)
		}
		sum := sha256.Sum256([]byte(e.Value))
		hex.Encode(tag[len("\n/* ")+17*place:], sum[:8])
	}
	if tag == nil {
		return outer
	}
	return string(tag)
}

// Changes identifies the settings of an inner unit, for comparison only. outer is those of the units around
// it, and opening the settings of the outermost one. It is empty for as long as the latter are in force.
func (l List) Changes(outer string, opening List) string {
	if outer == "" {
		l = l.without(opening)
	}
	var scope strings.Builder
	scope.WriteString(outer)
	for _, e := range l {
		scope.WriteString(e.Name + "\x00" + e.Value + "\x00")
	}
	return scope.String()
}
