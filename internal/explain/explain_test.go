package explain

import (
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/outcome"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

// damaged draws text with pieces cut out, repeated or replaced.
func damaged(t *rapid.T, text string) string {
	for range rapid.IntRange(0, 3).Draw(t, "damages") {
		at := rapid.IntRange(0, len(text))
		text = text[:at.Draw(t, "from")] + string(rapid.SliceOfN(rapid.Byte(), 0, 3).Draw(t, "noise")) + text[at.Draw(t, "to"):]
	}
	return text
}

func TestAnyErrorOfTheServersKeepsItsMeaning(t *testing.T) {
	kit.Property(t, func(t *rapid.T) {
		for range 20 {
			pgErr := &pgconn.PgError{
				Code: rapid.SampledFrom([]string{"40P01", "55P03", "53200", "", "4"}).Draw(t, "code"),
				Detail: damaged(t, "Process 1 waits for ShareLock on transaction 99999999999999999999; blocked by process 2.\n"+
					"Process 2 waits for ExclusiveLock on relation 5 of database 6; blocked by process 1."),
				Where: damaged(t, `while updating tuple (0,1) in relation "accounts"`),
				Hint:  damaged(t, "You might need to increase max_locks_per_transaction."),
			}
			cause := rapid.SampledFrom([]error{
				pgErr, &locks.Error{Table: "accounts", Err: pgErr}, errors.Join(&pgconn.PgError{}, pgErr),
				failure.InStatement(damaged(t, `UPDATE ONLY bank."acc""ounts" SET a = $1`), pgErr),
			}).Draw(t, "wrapping")
			err := Wait(cause, live.Tenure{})
			Summarize(err)
			if !errors.Is(err, pgErr) || outcome.Classify(err) != outcome.Classify(cause) || !strings.Contains(err.Error(), cause.Error()) {
				t.Fatalf("%v became %v", cause, err)
			}
		}
	})
}
