// Package ir is a small form of Go code that keeps only what decides which
// database handle a call uses: references, booleans, calls and branches.
//
// It refers to nothing in go/types, so it can travel between the processes
// that go vet starts for each package.
package ir

import "go/token"

// Package is the lowered form of one Go package.
type Package struct {
	Path  string
	Funcs []*Func
	// Methods has the method set of each named type, by type and method name.
	Methods map[string]map[string]Method
	// Interfaces has, for each interface that is called here, its methods' signatures.
	Interfaces map[string]map[string][]string
}

// Method says how to call a method, which may be promoted from an embedded field.
type Method struct {
	Signature []string // its parameters' types, its results', then the number of parameters; nil if it is generic
	Embedded  []Field
	Callee    Callee
}

// Func is a function with a body.
type Func struct {
	Name      string // unique in the program
	Label     string // for people
	Package   string
	File      string
	Foreign   bool // in a module that is not the project's
	Literal   bool // a function literal
	Synthetic bool // made by the compiler, such as a method value
	Yields    bool // a result may lead to a handle or a function
	Fails     bool // the last result is an error
	Params    []Param
	Free      []Param
	Regs      int
	Blocks    []Block
	// Order lists each block after its predecessors, and a loop's head again after its body.
	Order []int
}

// Param is a parameter or a captured variable.
type Param struct {
	Reg   Reg
	Name  string
	Type  string
	Class Class
	// Struct names the struct that Type is or points to.
	Struct string
}

// Block is a basic block. With two successors it goes to the first if Cond is true.
type Block struct {
	Instrs       []Instr
	Cond         Reg
	Preds, Succs []int
}

// Reg names a value within a function.
type Reg int32

// These registers mean the same in every function.
const (
	Untracked Reg = iota // a number, a string, or anything else that is not followed
	Zero                 // nil or false
	NonZero              // true, or an error that is not nil
	FirstReg
)

// Instr is one instruction.
type Instr struct {
	Op    Op
	Out   []Reg
	In    []Reg
	Name  string
	Type  string
	Class Class
	Call  *Callee
	// Hides is one more than the index of a call's argument that is a handle passed as an any, or zero.
	Hides int
	Line  int
	pos   token.Pos
}

// Pos is valid only in the process that lowered the instruction.
func (in *Instr) Pos() token.Pos { return in.pos }

// SetPos records where the instruction stands.
func (in *Instr) SetPos(fset *token.FileSet, pos token.Pos) {
	in.pos, in.Line = pos, fset.Position(pos).Line
}

// Op is what an instruction does. A struct is always handled by its address.
type Op uint8

// The operations.
const (
	OpCopy        Op = iota // Out = any of In
	OpPhi                   // Out = the In of the edge that was taken
	OpNew                   // Out = a new zeroed variable of Type
	OpGlobal                // Out = the address of the global Name, of Type
	OpField                 // Out = the address of the field Name, of Type and Class, in In
	OpInner                 // Out = the handle that the library's handle In wraps
	OpLoad                  // Out = *In
	OpStore                 // *In[0] = In[1]
	OpStoreStruct           // the same for a whole struct
	OpBox                   // Out = In, of Type and Class, in an interface
	OpAssert                // Out[0], Out[1] = In.(Name), of Class; Type is Name unless that is an interface
	OpClosure               // Out = the function Name, with In captured
	OpNonZero               // Out = In != nil, where In has Class
	OpIsOpened              // the same, for a pool that is opened on first use
	OpNonEmpty              // Out = len(In) > 0
	OpNot                   // Out = !In
	OpCall                  // Out = Call(In); In[0] is the receiver or the function value
	OpGo                    // go Call(In)
	OpDefer                 // defer Call(In)
	OpRunDefers             // the deferred calls run
	OpReturn                // return In
)

// Elements is the field that stands for all elements of a slice, array, map or channel.
const Elements = "[]"

// Field is a struct field. Its name includes the struct's.
type Field struct {
	Name, Type string
	Struct     bool
}

// Callee is the target of a call. With neither Func nor Method it is a function value.
type Callee struct {
	Func      string // a function or a concrete method
	Method    string // an interface's method
	Interface string
	Label     string
	Keeps     bool // by its name, it keeps a function argument for later
	Ends      bool // by its name, it ends a transaction that it is given
	Runs      bool // by its name, it runs a statement
	Results   []Result
	Effect
	Instance
}

// Instance describes the receiver of a call, if its type is generic.
type Instance struct {
	TypeArgs []string // nil if any is a type parameter of the caller, and then Inherits is set
	Inherits bool
	Bound    []int // where the method's signature has a type parameter
}

// Result is the sort of a call's result.
type Result uint8

// The sorts of result.
const (
	ResultOther Result = iota
	ResultError
	ResultContext
	ResultHandle
	ResultAny
)

// Effect is what a library's function is known to do.
type Effect struct {
	Role   Role
	Handle int   // the argument that it acts on, counting the receiver
	Class  Class // of that argument's type
	Driver Driver
	Work   string // for Slow: what sort of work
	// Context is one more than the index of the argument that brings the context, or zero.
	Context int
	Unit    bool // it is pguow's, so a transaction that it begins is a unit
	Ambient bool // the handle's type says that it follows the context
}

// Role is the part that a call plays.
type Role uint8

// The roles.
const (
	NoRole       Role = iota
	Open              // makes a new pool
	Follow            // returns a handle on the same pool that runs in the unit of each call's context
	Current           // returns the transaction of its context's unit
	Wrap              // puts a handle in a driver or an option, for an Open
	Derive            // returns something that runs on the same handle
	Rebind            // makes its receiver run on its argument
	Query             // takes a connection, if the handle is a pool
	Acquire           // takes a connection and returns it, or lends it to a callback
	Begin             // returns a transaction
	BeginFunc         // runs its callback in a transaction
	RunWork           // uow.Run
	End               // commits or rolls back
	Later             // keeps its callback until the transaction is over
	Slow              // waits for something outside the database
	Spawn             // runs its callback on another goroutine
	Wait              // waits for other goroutines
	WithValue         // context.WithValue
	ContextValue      // Context.Value
)

// Class is what a type says about a database handle.
type Class uint8

// The classes.
const (
	NoClass Class = iota
	Pool
	Tx
	Conn   // one connection of a pool
	Single // a connection that may belong to no pool
	Either // the pool or a transaction
)

// Driver tells apart the libraries whose pools are separate.
type Driver uint8

// The drivers.
const (
	AnyDriver Driver = iota
	Pgx
	SQL
)

// AmbientType is the handle that follows the context by its type alone.
const AmbientType = "github.com/pguow/pguow/uow.Ambient"

// GormConn is the field through which GORM is given a *sql.DB.
const GormConn = "gorm.io/driver/postgres.Config.Conn"

// The fields of uow.Work that hold its phases.
const (
	WorkRead  = "github.com/pguow/pguow/uow.Work.Read"
	WorkWrite = "github.com/pguow/pguow/uow.Work.Write"
)
