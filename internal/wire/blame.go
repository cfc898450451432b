package wire

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
)

// blame names the step at fault for an error that came in place of the answer to steps[at].
// What goes wrong before a batch runs comes in place of the first answer, whichever step caused it.
func (c *Conn) blame(steps []Step, at int, unsent bool, err error) error {
	early, preprocessing := errors.AsType[pgx.ErrPreprocessingBatch](err)
	unencodable := unsent && failure.Server(err) == nil && !failure.Disconnected(err) && !failure.Canceled(err)
	var suspects []Step
	switch {
	case preprocessing:
		suspects = filter(steps, func(s Step) bool { return s.SQL == early.SQL() })
		if !unencodable {
			suspects = suspects[:min(len(suspects), 1)] // the same text fails the same way
		}
	case unencodable, at == 0 && failure.Code(err) == "42601" && c.mode == pgx.QueryExecModeSimpleProtocol:
		suspects = filter(steps, Step.isUsers)
	}
	if len(suspects) == 0 {
		return steps[at].Explain(err)
	}
	if i := slices.IndexFunc(suspects, func(s Step) bool { return unencodable && !c.encodes(s) }); i >= 0 {
		return suspects[i].Explain(err)
	}
	return explainAmong(suspects, err)
}

// explainAmong names the first suspect, and the lines of a few others that pgx gives no way to rule out.
func explainAmong(suspects []Step, err error) error {
	var others []string
	for _, s := range suspects[1:] {
		if s.Site != 0 && s.Site != suspects[0].Site && len(others) < 5 && !slices.Contains(others, s.Site.String()) {
			others = append(others, s.Site.String())
		}
	}
	if err = suspects[0].Explain(err); len(others) > 0 {
		return fmt.Errorf("%w (or the one queued at %s)", err, strings.Join(others, " or "))
	}
	return err
}

func filter(steps []Step, keep func(Step) bool) []Step {
	return slices.DeleteFunc(slices.Clone(steps), func(s Step) bool { return !keep(s) })
}
