package library

import (
	"go/types"
	"regexp"
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// EffectOf says what calling fn does. recv is the type that it is called on, or nil.
func EffectOf(fn *types.Func, recv types.Type) ir.Effect {
	effect := effectOf(fn, recv)
	if effect.Role != ir.NoRole {
		effect.Context = contextOf(fn.Signature(), recv != nil)
		effect.Unit = familyOf(fn.Pkg()) == uow || familyOfCallback(fn.Signature()) == uow
		effect.Ambient = recv != nil && Is(recv, UowPath, "Ambient")
	}
	return effect
}

// contextOf gives [ir.Effect].Context. GORM's Session has the context in a field.
func contextOf(sig *types.Signature, method bool) int {
	for i := range sig.Params().Len() {
		if t := sig.Params().At(i).Type(); IsContext(t) || Is(t, "gorm.io/gorm", "Session") {
			if method {
				return i + 2
			}
			return i + 1
		}
	}
	return 0
}

func effectOf(fn *types.Func, recv types.Type) ir.Effect {
	if work := slowWork(fn, recv); work != "" {
		return ir.Effect{Role: ir.Slow, Work: work}
	}
	if role, ok := plumbing[fn.FullName()]; ok {
		return ir.Effect{Role: role}
	}
	if riverOnPool.MatchString(fn.Origin().FullName()) {
		return ir.Effect{Role: ir.Query, Class: ir.Pool}
	}
	f := familyOf(fn.Pkg())
	switch {
	case recv != nil && types.IsInterface(recv):
		if f == none || !Opaque(recv) {
			f = familyOfSignature(fn)
		}
		if role := roleOf(f, fn); f != none || role == ir.End {
			return ir.Effect{Role: role, Class: ClassOf(recv), Driver: f.driver()}
		}
	case f == none:
	case recv != nil && (Opaque(recv) || f == gorm && ClassOf(recv) != ir.NoClass):
		return ir.Effect{Role: roleOf(f, fn), Class: ClassOf(recv), Driver: f.driver()}
	default:
		return effectOnArgument(f, fn)
	}
	return ir.Effect{}
}

// riverOnPool matches the methods of River's client that have a twin for use in a transaction, such as InsertTx.
var riverOnPool = regexp.MustCompile(`^\(\*github\.com/riverqueue/river\.Client\[\w+\]\)\.(Insert(Many(Fast)?)?|Job(Cancel|Delete|Get|List|Retry))$`)

var plumbing = map[string]ir.Role{
	"(*" + UowPath + ".DB).Ambient":            ir.Follow,
	"(*" + UowPath + ".DB).Current":            ir.Current,
	pguow + "uowsql.OpenDB":                    ir.Follow,
	"gorm.io/driver/postgres.New":              ir.Wrap,
	"context.WithValue":                        ir.WithValue,
	"(context.Context).Value":                  ir.ContextValue,
	"(*sync.WaitGroup).Go":                     ir.Spawn,
	"(*sync.WaitGroup).Wait":                   ir.Wait,
	"(*golang.org/x/sync/errgroup.Group).Go":   ir.Spawn,
	"(*golang.org/x/sync/errgroup.Group).Wait": ir.Wait,
}

var (
	opens      = regexp.MustCompile(`^(Must)?(Open|Connect|New(WithConfig|Client)?$)`)
	begins     = regexp.MustCompile(`^(Must)?Begin(Tx)?x?$`)
	statements = regexp.MustCompile(`^(Must|Named)?(Exec|Query(x|Func)?|QueryRowx?|Get|Select|Prepare(x|Named)?|Ping|SendBatch|CopyFrom)(Context)?$`)
	gormRuns   = regexp.MustCompile(`^(Create(InBatches)?|Save|First(OrInit|OrCreate)?|Take|Last|Find(InBatches)?|Update(s|Columns?)?|` +
		`Delete|Count|Rows?|Scan|Pluck|Exec|AutoMigrate|Append|Replace|Clear|Related|(Has|Create|Drop)(Table|Column|Index))$`)
)

// effectOnArgument covers functions that are handed the handle, such as pgx.BeginFunc and sqlx.Get.
func effectOnArgument(f family, fn *types.Func) ir.Effect {
	sig := fn.Signature()
	for i := range sig.Params().Len() {
		class := ClassOf(sig.Params().At(i).Type())
		if class == ir.NoClass {
			continue
		}
		effect := ir.Effect{Role: ir.Derive, Handle: i, Class: class, Driver: f.driver()}
		if sig.Recv() != nil {
			effect.Handle++
		}
		switch name := fn.Name(); {
		case f == uow && name == "Run":
			effect.Role = ir.RunWork
		case f == uow && (name == "Value" || name == "Batches"), name == "BeginFunc", name == "BeginTxFunc":
			effect.Role = ir.BeginFunc
		case f == ent:
			return ir.Effect{Role: ir.Wrap}
		case takesContext(sig), statements.MatchString(name):
			effect.Role = ir.Query
		case !returnsHandle(sig):
			return ir.Effect{}
		}
		return effect
	}
	if sig.Recv() == nil && opens.MatchString(fn.Name()) && returnsHandle(sig) {
		return ir.Effect{Role: ir.Open, Class: ClassOf(sig.Results().At(0).Type()), Driver: f.driver()}
	}
	return ir.Effect{}
}

// roleOf gives the role of a handle's method.
func roleOf(f family, method *types.Func) ir.Role {
	name, sig := method.Name(), method.Signature()
	switch name {
	case "Commit", "Rollback", "RollbackUnlessCommitted":
		return ir.End
	case "Transaction", "RunInTx", "BeginFunc", "BeginTxFunc", "Do":
		return ir.BeginFunc
	case "AfterCommit", "AfterRollback", "OnCommit", "OnRollback", "Use", "Intercept":
		return ir.Later
	case "Acquire", "AcquireFunc", "Conn", "Connx", "Connection":
		if takesContext(sig) || f == gorm {
			return ir.Acquire
		}
		if f == bun && sig.Params().Len() == 1 {
			return ir.Rebind
		}
	}
	runs := false
	switch f {
	case gorm:
		runs = gormRuns.MatchString(name) || statements.MatchString(name) && strings.HasSuffix(name, "Context")
	case bun:
		runs = takesContext(sig) && !strings.HasPrefix(name, "Stmt") || statements.MatchString(name)
	case ent:
		if name == "Tx" && takesContext(sig) {
			return ir.Begin
		}
		runs = takesContext(sig) && !strings.HasSuffix(name, "OrErr")
	default:
		runs = statements.MatchString(name) || f == uow && name == "Apply"
	}
	switch {
	case begins.MatchString(name):
		return ir.Begin
	case runs:
		return ir.Query
	}
	return ir.Derive
}

func takesConnection(role ir.Role) bool {
	return role == ir.Query || role == ir.Acquire || role == ir.Begin || role == ir.BeginFunc
}

// familyOfSignature recognises a library's method in anybody's interface, such as sqlc's DBTX.
func familyOfSignature(method *types.Func) family {
	sig := method.Signature()
	if sig.Results().Len() > 0 {
		if named := Named(sig.Results().At(0).Type()); named != nil && named.Obj().Pkg() != nil {
			if f := familyOfPath(named.Obj().Pkg().Path()); f != none {
				return f
			}
		}
	}
	switch name := method.Name(); {
	case !statements.MatchString(name):
		if roleOf(none, method) == ir.BeginFunc {
			return familyOfCallback(sig)
		}
	case strings.HasPrefix(name, "CopyFrom"):
		return pgx
	case sig.Variadic() && sig.Params().Len() >= 3 && sig.Results().Len() == 1:
		// sqlx's Get and Select: (dest any, query string, args ...any) error.
		last := sig.Params().Len() - 1
		if types.IsInterface(sig.Params().At(last-2).Type()) && !IsContext(sig.Params().At(last-2).Type()) &&
			types.Identical(sig.Params().At(last-1).Type(), types.Typ[types.String]) {
			return sqlx
		}
	}
	return none
}

func familyOfCallback(sig *types.Signature) family {
	for param := range sig.Params().Variables() {
		if callback, ok := param.Type().Underlying().(*types.Signature); ok {
			for arg := range callback.Params().Variables() {
				if Opaque(arg.Type()) {
					return familyOf(Named(arg.Type()).Obj().Pkg())
				}
			}
		}
	}
	return none
}

func takesContext(sig *types.Signature) bool {
	return sig.Params().Len() > 0 && IsContext(sig.Params().At(0).Type())
}

func returnsHandle(sig *types.Signature) bool {
	return sig.Results().Len() > 0 && ClassOf(sig.Results().At(0).Type()) != ir.NoClass
}

var keeps = regexp.MustCompile(`^(After|On|Register|Handle|Add|Set|With|New|Go|TryGo|Submit|Schedule|Subscribe|Enqueue|Push|` +
	`Store|Put|Append|Defer|Cleanup|Start|Use|Once|Async)([A-Z]|$)|Async$`)

// KeepsCallback guesses whether an unread function keeps a callback for later, rather than calling it.
func KeepsCallback(fn *types.Func) bool {
	for result := range fn.Signature().Results().Variables() {
		if _, ok := result.Type().Underlying().(*types.Signature); ok {
			return true
		}
	}
	return keeps.MatchString(fn.Name())
}

var ends = regexp.MustCompile(`(?i)commit|roll_?back`)

// EndsTransaction guesses whether an unread function ends a transaction that it is given.
func EndsTransaction(fn *types.Func) bool { return ends.MatchString(fn.Name()) }

// RunsStatement guesses whether a method of anybody's interface runs a statement.
func RunsStatement(fn *types.Func) bool { return statements.MatchString(fn.Name()) }

var inert = []string{
	"errors", "fmt", "log", "log/slog", "math", "strconv", "strings", "testing", "time",
	"github.com/rs/zerolog", "github.com/rs/zerolog/log", "github.com/sirupsen/logrus", "go.uber.org/zap",
}

// Inert reports whether fn only formats or logs, so that a call to it can be dropped.
func Inert(fn *types.Func) bool {
	if fn.Pkg() == nil || !slices.Contains(inert, fn.Pkg().Path()) {
		return false
	}
	fillsArgument := fn.Name() == "As" || strings.Contains(strings.ToLower(fn.Name()), "scan")
	return !fillsArgument && !takesContext(fn.Signature())
}

// Exits reports whether fn never returns.
func Exits(fn *types.Func) bool {
	if name := fn.FullName(); name == "os.Exit" || name == "runtime.Goexit" {
		return true
	}
	return fn.Signature().Results().Len() == 0 && (strings.HasPrefix(fn.Name(), "Fatal") || Inert(fn) && strings.HasPrefix(fn.Name(), "Panic"))
}
