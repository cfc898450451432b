package rowscan

import (
	"database/sql"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/georgysavva/scany/v2/dbscan"
)

// Field is a struct field and the column that scany maps to it.
type Field struct {
	Column string
	Index  []int
	Type   reflect.Type
}

// Fields lists the fields of a struct as scany maps them, which scany does not export.
// Embedded structs are flattened; any other struct is one column. t must have passed [Check].
func Fields(t reflect.Type) []Field {
	var fields []Field
	for queue := []Field{{Type: t}}; len(queue) > 0; queue = queue[1:] {
		parent := queue[0]
		for f := range parent.Type.Fields() {
			name, tagged, mapped := tag(f)
			if !mapped {
				continue
			}
			if !tagged && !f.Anonymous {
				name = dbscan.SnakeCaseMapper(f.Name)
			}
			if parent.Column != "" && name != "" {
				name = "." + name
			}
			field := Field{Column: parent.Column + name, Index: slices.Concat(parent.Index, f.Index), Type: f.Type}
			if f.Anonymous {
				if field.Type = Pointee(f.Type); field.Type.Kind() == reflect.Struct {
					queue = append(queue, field)
				}
			} else if !slices.ContainsFunc(fields, func(seen Field) bool { return seen.Column == field.Column }) {
				fields = append(fields, field)
			}
		}
	}
	return fields
}

// Columns lists the columns of [Fields], and those such as "address.city" that scany maps into a
// nested struct. It leaves out the insides of a struct that scans itself.
func Columns(t reflect.Type) (columns []string) {
	add := func(column string) {
		if !slices.Contains(columns, column) {
			columns = append(columns, column)
		}
	}
	for _, f := range Fields(t) {
		add(f.Column)
		if nested := Pointee(f.Type); nested.Kind() == reflect.Struct && !reflect.PointerTo(nested).Implements(reflect.TypeFor[sql.Scanner]()) {
			for _, column := range Columns(nested) {
				add(f.Column + "." + column)
			}
		}
	}
	return columns
}

var checked sync.Map // reflect.Type to the result of check

// Check refuses a type, or a pointer to one, on which scany would loop for ever or panic.
func Check(t reflect.Type) error {
	result, ok := checked.Load(t)
	if !ok {
		result = check(Pointee(t), nil, true)
		checked.Store(t, result)
	}
	err, _ := result.(error)
	return err
}

// flat says that the fields of t are columns of the row itself.
func check(t reflect.Type, outer []reflect.Type, flat bool) error {
	if t.Kind() != reflect.Struct {
		return nil
	}
	outer = append(outer, t)
	for f := range t.Fields() {
		if _, _, mapped := tag(f); !mapped {
			continue
		}
		if slices.Contains(outer, Pointee(f.Type)) {
			return fmt.Errorf("%v contains itself through the field %s: tag it `db:\"-\"`", Pointee(f.Type), f.Name)
		}
		if flat && !f.IsExported() && f.Type.Kind() == reflect.Pointer {
			return fmt.Errorf("%v embeds a pointer to the unexported %s, which cannot be set: embed it by value", t, f.Name)
		}
		if err := check(Pointee(f.Type), outer, flat && f.Anonymous); err != nil {
			return err
		}
	}
	return nil
}

func tag(f reflect.StructField) (name string, tagged, mapped bool) {
	name, tagged = f.Tag.Lookup("db")
	name, _, _ = strings.Cut(name, ",")
	return name, tagged, name != "-" && (f.IsExported() || f.Anonymous)
}

// Pointee returns what t points to, or t if it is no pointer.
func Pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}
