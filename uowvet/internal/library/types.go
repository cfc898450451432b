// Package library knows the database libraries, and the calls that are slow,
// by their types and names. Their source is never read.
package library

import (
	"go/types"
	"regexp"
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

const pguow = "github.com/pguow/pguow/"

// UowPath is the import path of package uow.
const UowPath = pguow + "uow"

type family uint8

const (
	none family = iota
	stdSQL
	sqlx
	pgx
	uow
	gorm
	bun
	ent
	scany
)

func (f family) driver() ir.Driver {
	switch f {
	case none, scany:
		return ir.AnyDriver
	case pgx, uow:
		return ir.Pgx
	}
	return ir.SQL
}

// roots gives the family of each package at or below a path.
var roots = map[string]family{
	"database/sql":                 stdSQL,
	"github.com/jmoiron/sqlx":      sqlx,
	"github.com/jackc/pgx":         pgx,
	"github.com/jackc/pgconn":      pgx,
	"github.com/georgysavva/scany": scany,
	"gorm.io/gorm":                 gorm,
	"gorm.io/driver/postgres":      gorm,
	"github.com/jinzhu/gorm":       gorm,
	"github.com/uptrace/bun":       bun,
	"entgo.io/ent":                 ent,
	UowPath:                        uow,
	pguow + "uowsql":               uow,
	pguow + "lockorder":            uow,
	pguow + "optimistic":           uow,
}

func familyOfPath(path string) family {
	for {
		if f, ok := roots[path]; ok {
			return f
		}
		slash := strings.LastIndexByte(path, '/')
		if slash < 0 {
			return none
		}
		path = path[:slash]
	}
}

func familyOf(pkg *types.Package) family {
	if pkg == nil {
		return none
	}
	if IsEntClient(pkg) {
		return ent
	}
	return familyOfPath(pkg.Path())
}

// Known reports whether path is part of a database library that needs no reading.
func Known(path string) bool { return familyOfPath(path) != none }

// HasHandles reports whether a package that imports path can hold a database handle.
func HasHandles(path string) bool { return Known(path) && path != "database/sql/driver" }

// IsEntClient reports whether pkg holds a client that ent generated.
func IsEntClient(pkg *types.Package) bool {
	config, ok := pkg.Scope().Lookup("config").(*types.TypeName)
	if !ok {
		return false
	}
	fields, ok := config.Type().Underlying().(*types.Struct)
	if !ok {
		return false
	}
	for field := range fields.Fields() {
		if field.Name() == "driver" && Is(field.Type(), "entgo.io/ent/dialect", "Driver") {
			return true
		}
	}
	return false
}

// Named returns the named type that t is or points to, or nil.
func Named(t types.Type) *types.Named {
	if pointer, ok := types.Unalias(t).(*types.Pointer); ok {
		t = pointer.Elem()
	}
	named, _ := types.Unalias(t).(*types.Named)
	return named
}

// Is reports whether t is, or points to, the type path.name.
func Is(t types.Type, path, name string) bool {
	named := Named(t)
	return named != nil && named.Obj().Name() == name && named.Obj().Pkg() != nil && named.Obj().Pkg().Path() == path
}

// IsContext reports whether t is context.Context.
func IsContext(t types.Type) bool { return Is(t, "context", "Context") }

// classes is keyed by package name and type name.
var classes = map[string]ir.Class{
	"sql.DB": ir.Pool, "sql.Tx": ir.Tx, "sql.Conn": ir.Conn, "sql.Stmt": ir.Either,
	"sqlx.DB": ir.Pool, "sqlx.Tx": ir.Tx, "sqlx.Conn": ir.Conn, "sqlx.Stmt": ir.Either, "sqlx.NamedStmt": ir.Either,
	"pgxpool.Pool": ir.Pool, "pgxpool.Tx": ir.Tx, "pgxpool.Conn": ir.Conn, "pgx.Tx": ir.Tx, "pgx.Conn": ir.Single,
	"uow.DB": ir.Pool, "uow.Ambient": ir.Pool, "uow.Tx": ir.Tx, "uow.Reader": ir.Conn, "uow.Runner": ir.Either,
	"bun.DB": ir.Pool, "bun.Tx": ir.Tx, "bun.Conn": ir.Conn, "bun.Stmt": ir.Either,
	"gorm.DB": ir.Either, "gorm.Association": ir.Either, "gorm.Statement": ir.Either, "gorm.Migrator": ir.Either,
}

// ClassOf says whether values of t are database handles, and of which class.
func ClassOf(t types.Type) ir.Class {
	if named := Named(t); named != nil {
		if class := classOfNamed(named); class != ir.NoClass {
			return class
		}
	}
	if methods, ok := t.Underlying().(*types.Interface); ok {
		for method := range methods.Methods() {
			if f := familyOfSignature(method); f != none && takesConnection(roleOf(f, method)) {
				return ir.Either
			}
		}
	}
	return ir.NoClass
}

func classOfNamed(named *types.Named) ir.Class {
	pkg, name := named.Obj().Pkg(), named.Obj().Name()
	switch f := familyOf(pkg); {
	case f == none:
		return ir.NoClass
	case f == ent:
		return classOfEnt(named)
	case f == bun && strings.HasSuffix(name, "Query"), f == gorm && types.IsInterface(named) && gormGeneric.MatchString(name):
		return ir.Either
	}
	return classes[pkg.Name()+"."+name]
}

var gormGeneric = regexp.MustCompile(`^(|Create|Chain|Exec|Set\w+)Interface$`)

// classOfEnt counts whatever carries the client's config: clients, builders and entities.
func classOfEnt(named *types.Named) ir.Class {
	pkg, name := named.Obj().Pkg(), named.Obj().Name()
	switch {
	case name == "Tx":
		return ir.Tx
	case !IsEntClient(pkg):
		if name == "Driver" {
			return ir.Either
		}
	case slices.ContainsFunc([]string{"GroupBy", "UpsertOne", "UpsertBulk"}, func(s string) bool { return strings.HasSuffix(name, s) }):
		return ir.Either
	default:
		if config, _, _ := types.LookupFieldOrMethod(named, true, pkg, "config"); config != nil || name == "config" {
			return ir.Either
		}
	}
	return ir.NoClass
}

// HasField reports whether t is, or points to, a struct with a field of the class.
func HasField(t types.Type, class ir.Class) bool {
	if named := Named(t); named != nil {
		if fields, ok := named.Underlying().(*types.Struct); ok {
			for field := range fields.Fields() {
				if ClassOf(field.Type()) == class {
					return true
				}
			}
		}
	}
	return false
}

// Opaque reports whether t is a library's own handle, whose fields are not followed.
func Opaque(t types.Type) bool {
	named := Named(t)
	return named != nil && classOfNamed(named) != ir.NoClass
}

var gormHook = regexp.MustCompile(`^(Before|After)(Save|Create|Update|Delete)$`)

// ParamClass is ClassOf for a parameter of fn. GORM runs a model's hooks in a transaction.
func ParamClass(fn string, t types.Type) ir.Class {
	if Is(t, "gorm.io/gorm", "DB") && gormHook.MatchString(fn) {
		return ir.Tx
	}
	return HeldClass(t)
}

// HeldClass is ClassOf for a variable. An interface that can commit, and cannot begin, holds a transaction.
func HeldClass(t types.Type) ir.Class {
	class := ClassOf(t)
	methods, ok := t.Underlying().(*types.Interface)
	if !ok || class != ir.Either {
		return class
	}
	for method := range methods.Methods() {
		if begins.MatchString(method.Name()) {
			return ir.Either
		}
		if method.Name() == "Commit" {
			class = ir.Tx
		}
	}
	return class
}
