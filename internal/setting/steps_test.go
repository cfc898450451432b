package setting

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/wire"
)

func TestStepsDoNotPrintValues(t *testing.T) {
	l := list(t, "app.user=secret")
	set, restore := l.Override(0)
	for _, step := range l.AppendSteps(append(set, restore...), wire.Setting) {
		if text := fmt.Sprintf("%s %v %#[2]v", step.SQL, step.Args); strings.Contains(text, "secret") {
			t.Errorf("%s shows the value", text)
		}
	}
}

func TestOverrideRestoresTheRoleFirst(t *testing.T) {
	set, restore := list(t, "role=a", "work_mem=1MB").Override(3)
	kit.Equal(t, "slot", set[1].Args[2], any("uow.saved_4"))
	kit.Equal(t, "restored", [][]any{restore[0].Args, restore[1].Args}, [][]any{{"role", "uow.saved_4"}, {"work_mem", "uow.saved_3"}})
}

func TestExplainRewordsOnlyARejection(t *testing.T) {
	e := &Entry{"work_mem", "secret"}
	err := e.Explain(&pgconn.PgError{Severity: "ERROR", Code: "22023", Message: "secret", Detail: "secret", Hint: "secret", Where: "secret"})
	kit.Code(t, err, "22023")
	if kit.Says(t, err, `"work_mem"`); strings.Contains(fmt.Sprintf("%#v", failure.Server(err)), "secret") {
		t.Errorf("%#v keeps the value", err)
	}
	for _, other := range []error{context.Canceled, &pgconn.PgError{Code: "57014"}, &pgconn.PgError{Severity: "FATAL", Code: "57P01"}} {
		kit.Is(t, e.Explain(other), other)
	}
}
