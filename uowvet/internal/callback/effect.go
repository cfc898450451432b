package callback

import (
	"go/ast"
	"go/types"
	"regexp"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/library"
)

// effect is something that can be done only once for a request.
type effect uint8

const (
	noEffect effect = iota
	callsNext
	writesResponse
	readsBody
)

// framework gives the effects of the methods of a web framework's context.
type framework struct {
	context string
	methods map[effect]*regexp.Regexp
}

var frameworks = map[string]*framework{
	// Status only notes the code, and the ShouldBindBodyWith methods keep the body.
	"github.com/gin-gonic/gin": {"Context", map[effect]*regexp.Regexp{
		callsNext: regexp.MustCompile(`^Next$`),
		writesResponse: regexp.MustCompile(`^((|Indented|Secure|Ascii|Pure)JSON|JSONP|XML|YAML|TOML|BSON|ProtoBuf|String|HTML|` +
			`Data|DataFromReader|File|FileFromFS|FileAttachment|Redirect|Render|Stream|SSEvent|Negotiate|AbortWith\w+)$`),
		readsBody: regexp.MustCompile(`^((|Should|Must)Bind(|JSON|XML|YAML|TOML|Plain|With)|GetRawData)$`),
	}},
	"github.com/labstack/echo": {"Context", map[effect]*regexp.Regexp{
		writesResponse: regexp.MustCompile(`^((JSON|XML|HTML)\w*|String|Blob|Stream|File|FileFS|Attachment|Inline|NoContent|Redirect|Render|Error)$`),
		readsBody:      regexp.MustCompile(`^Bind$`),
	}},
	// Fiber holds both bodies in memory, so it can parse one again, and JSON and Send replace the other.
	"github.com/gofiber/fiber": {"Ctx", map[effect]*regexp.Regexp{
		callsNext:      regexp.MustCompile(`^(Next|RestartRouting)$`),
		writesResponse: regexp.MustCompile(`^Write(|f|String)$`),
	}},
}

var (
	majorVersion = regexp.MustCompile(`/v\d+$`)

	writingMethod = regexp.MustCompile(`^(Write\w*|Encode\w*|Flush|ReadFrom|Hijack)$`)
	readingMethod = regexp.MustCompile(`^(Read\w*|Decode\w*|Scan|Token|Next(Raw)?Part|WriteTo|Discard)$`)

	// A function of another package is not read, so its package and name must say what it does.
	writingHelper = regexp.MustCompile(`(?i)^(render|respond|response|reply)\.|` +
		`\.(write|respond|render|reply|send|serve|redirect|abort|notfound|error$|(ok|json|xml|html)(error|response)?$)`)
	harmlessHelper = regexp.MustCompile(`(?i)cookie|header|\.(get|set|new|is|status$)`)
	readingHelper  = regexp.MustCompile(`\.(Bind|(Decode|Read|Parse|Bind)(JSON|XML|Body)\w*|Decode(Request)?)$`)
)

func frameworkOf(object types.Object) *framework {
	return frameworks[majorVersion.ReplaceAllString(pathOf(object), "")]
}

// effectOf judges a call whose function is not read.
func (w *walker) effectOf(call *ast.CallExpr) effect {
	sig, ok := w.info.TypeOf(call.Fun).Underlying().(*types.Signature)
	if !ok || !w.info.Types[call.Fun].IsValue() {
		return noEffect
	}
	fn := w.callee(call)
	if (fn == nil || fn.Name() == "ServeHTTP") && w.passesRequestOn(call, sig) {
		return callsNext
	}
	if fn == nil {
		return noEffect
	}
	if receiver := w.receiver(call); receiver != nil {
		if e := effectOfMethod(w.origin(receiver), fn); e != noEffect {
			return e
		}
	}
	for i, arg := range call.Args[:min(len(call.Args), sig.Params().Len())] {
		if e := effectOfArgument(w.origin(arg), sig.Params().At(i).Type(), fn, w.resultOf(call)); e != noEffect {
			return e
		}
	}
	return noEffect
}

// passesRequestOn reports whether call is that of a handler, and gives it something that an earlier attempt has used.
func (w *walker) passesRequestOn(call *ast.CallExpr, sig *types.Signature) bool {
	params := slices.Collect(sig.Params().Variables())
	if len(params) != len(call.Args) {
		return false
	}
	argument := func(o origin) int {
		return slices.IndexFunc(params, func(param *types.Var) bool { return originOfType(param.Type()) == o })
	}
	if argument(exchange) == 0 && len(params) == 1 {
		// A handler returns an error at most. Anything else gets something from the context.
		results := sig.Results()
		return w.origin(call.Args[0]) == exchange && (results.Len() == 0 || isError(results.At(0).Type()))
	}
	writer, reader := argument(response), argument(request)
	if writer < 0 || reader < 0 {
		return false
	}
	out := w.origin(call.Args[writer])
	return out == response || w.origin(call.Args[reader]) == request && (out == kept || !w.rewound)
}

func effectOfMethod(receiver origin, method *types.Func) effect {
	name := method.Name()
	switch {
	case receiver == response && writingMethod.MatchString(name):
		return writesResponse
	case receiver == body && readingMethod.MatchString(name), receiver == request && name == "MultipartReader":
		return readsBody
	case receiver == exchange && frameworkOf(method) != nil:
		for e, names := range frameworkOf(method).methods {
			if names.MatchString(name) {
				return e
			}
		}
	}
	return noEffect
}

// effectOfArgument judges an argument of fn. One that fn only wraps, as json.NewEncoder does, has no effect yet.
func effectOfArgument(arg origin, param types.Type, fn *types.Func, result types.Type) effect {
	if fn.Pkg() == nil {
		return noEffect
	}
	name := fn.Pkg().Name() + "." + fn.Name()
	helperWrites := writingHelper.MatchString(name) && !harmlessHelper.MatchString(name)
	switch {
	case arg == body && reads(param) && !reads(result) && originOfType(result) != request:
		return readsBody
	case arg == request && originOfType(param) == request && readingHelper.MatchString(name):
		return readsBody
	case writes(result):
	case arg.served() && library.Is(param, "io", "Writer"):
		return writesResponse
	case (arg == response || arg == exchange) && originOfType(param) == arg && helperWrites:
		return writesResponse
	}
	return noEffect
}

func isError(t types.Type) bool { return t != nil && hasMethod(t, "Error") }
