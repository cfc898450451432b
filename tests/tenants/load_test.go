package tenants

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

const crowd = 50

var (
	crowdBySetting = tenancy{"setting", `CALL make_accounts('accounts', '{}');
		INSERT INTO accounts SELECT 't' || n, id FROM generate_series(0, 49) n, generate_series(1, 3) id;
		ALTER TABLE accounts ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON accounts USING (tenant = current_setting('app.tenant'))`,
		setting("app.tenant"), oneTable}
	crowdBySchema = tenancy{"schema", `DO $$ BEGIN FOR n IN 0..49 LOOP
			EXECUTE format('CREATE SCHEMA t%1$s; GRANT USAGE ON SCHEMA t%1$s TO PUBLIC', n);
			CALL make_accounts(format('t%s.accounts', n), ARRAY['t' || n]);
		END LOOP; END $$`, setting("search_path"), ownTable}
)

// visit is one unit of the load, which adds 1 to an account. It calls upset at some point on its way.
func visit(ctx context.Context, t *testing.T, db *uow.DB, tenant string, kind int, upset func()) error {
	var rows []account
	check := func(rows []account) {
		for _, row := range rows {
			if row.Tenant != tenant {
				t.Errorf("%s has met a row of %s", tenant, row.Tenant)
			}
		}
	}
	write := func(ctx context.Context, tx *uow.Tx) error {
		check(rows)
		upset()
		err := tx.Lock(ctx, accounts.ForNoKeyUpdate(3).Into(&rows))
		check(rows)
		tx.Queue(addSQL, 3)
		return err
	}
	switch kind {
	case 0:
		return db.Do(ctx, declaring(accounts.ForNoKeyUpdate(1, 2).Into(&rows)), write)
	case 1:
		upset()
		return db.Apply(ctx, declaring(accounts.ForNoKeyUpdate(1)), uow.SQL(addSQL, 1))
	case 2:
		own, _ := fromContext(ctx)
		return db.Do(with(ctx, nil), plain, inner(uow.Options{Settings: own}, write))
	}
	return errorOf(uow.Run(ctx, db, plain, uow.Work[[]account, int]{
		Read: func(ctx context.Context, q uow.Reader) ([]account, error) {
			upset()
			return uow.Select[account](ctx, q, `SELECT * FROM accounts`)
		},
		Write: func(ctx context.Context, tx *uow.Tx, seen []account) (int, error) {
			check(seen)
			return 0, write(ctx, tx)
		},
	}))
}

func TestFiftyTenantsOnTwoConnections(t *testing.T) {
	t.Parallel()
	for _, way := range []tenancy{crowdBySetting, crowdBySchema} {
		t.Run(way.name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, way)
			r, proxy := s.direct().proxied(t)
			db := newDB(t, r.pool(t, 2), uow.Config{AcquireTimeout: -1})
			var committed, cancelled, cut atomic.Int64
			kit.Parallel(crowd, func(n int) error {
				tenant, random := fmt.Sprint("t", n), rand.New(rand.NewPCG(707687, uint64(n)))
				least, most := 0, 0
				for kind := range 8 {
					ctx, cancel := context.WithCancel(s.as(t.Context(), tenant))
					fault, bytes := random.IntN(12), random.IntN(400)
					err := visit(ctx, t, db, tenant, kind%4, func() {
						switch fault {
						case 0:
							go cancel()
						case 1:
							cut.Add(1)
							proxy.CutAfter(bytes%2 == 0, bytes)
						}
						fault = -1
					})
					switch cancel(); {
					case err == nil:
						least, most = least+1, most+1
					case errors.Is(err, uow.ErrCommitUnknown):
						most++
					case errors.Is(err, context.Canceled):
						cancelled.Add(1)
					default:
						t.Errorf("%s: %v", tenant, err)
					}
				}
				committed.Add(int64(least))
				var sum int
				err := s.admin.QueryRow(t.Context(), `SELECT sum(balance) FROM `+s.table(tenant)+` WHERE tenant = $1`, tenant).Scan(&sum)
				if err != nil || sum < least || sum > most {
					t.Errorf("%s has %d, want %d to %d: %v", tenant, sum, least, most, err)
				}
				return nil
			})
			t.Logf("%d units committed, %d were cancelled, and %d cuts were set", committed.Load(), cancelled.Load(), cut.Load())
			if committed.Load() < 4*crowd || cancelled.Load() == 0 || db.Pool().Stat().NewConnsCount() <= 2 {
				t.Error("the load proves nothing")
			}
			const strangersSQL = `SELECT count(*) FROM audit WHERE entry !~ '^(t\d+)\d by \1\1$'`
			kit.Equal(t, "updates by another tenant's user", kit.One[int](t, s.admin, strangersSQL), 0)
			for _, conn := range db.Pool().AcquireAllIdle(t.Context()) {
				var session string
				if conn.QueryRow(t.Context(), sessionSQL).Scan(&session) == nil { // a last cut may be pending
					kit.Equal(t, "the session", session, cleanSession)
				}
				conn.Release()
			}
		})
	}
}
