package tenants

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

// turn is one unit of the tenant own.
type turn struct {
	*site
	t          *testing.T
	db         *uow.DB
	own, other string
}

// holdsOnly checks that ids of the tenant's rows are locked, and none of the other's.
func (u turn) holdsOnly(ids ...int64) callback {
	return func(context.Context, *uow.Tx) error {
		kit.Equal(u.t, "locked", [][]int64{u.locked(u.t, u.own), u.locked(u.t, u.other)}, [][]int64{ids, nil})
		return nil
	}
}

var errUndo = errors.New("undo")

// failing runs fn, which must fail with target.
func failing(target error, fn callback) callback {
	return func(ctx context.Context, tx *uow.Tx) error {
		if err := fn(ctx, tx); !errors.Is(err, target) {
			return errors.Join(errors.New("it did not fail as it should"), err)
		}
		return nil
	}
}

func returning(err error) callback { return func(context.Context, *uow.Tx) error { return err } }

// uses are the ways to run a unit. Each updates the tenant's account 1, once.
var uses = map[string]func(context.Context, turn) error{
	"declared locks": func(ctx context.Context, u turn) error {
		var rows []account
		err := u.db.Do(ctx, declaring(accounts.ForNoKeyUpdate(2, 1).Into(&rows)), steps(u.holdsOnly(1, 2), queuing(addSQL, 1)))
		if len(rows) != 2 || rows[0].Tenant != u.own || rows[1].Tenant != u.own {
			u.t.Errorf("%s has locked %v", u.own, rows)
		}
		return err
	},
	"no locks": func(ctx context.Context, u turn) error {
		return u.db.Do(ctx, plain, steps(seeing(u.own), executing(addSQL, 1)))
	},
	"only a queue": func(ctx context.Context, u turn) error { return u.db.Do(ctx, plain, queuing(addSQL, 1)) },
	"options over config": func(ctx context.Context, u turn) error {
		return u.db.Do(u.as(ctx, u.other), uow.Options{Settings: u.of(u.own)}, inner(plain, executing(addSQL, 1)))
	},
	"Apply": func(ctx context.Context, u turn) error {
		return u.db.Apply(ctx, declaring(accounts.ForNoKeyUpdate(1)), uow.SQL(addSQL, 1))
	},
	"tx.Lock": func(ctx context.Context, u turn) error {
		return u.db.Do(ctx, plain, steps(locking(3), locking(1), u.holdsOnly(1, 3), queuing(addSQL, 1)))
	},
	"Read and optimistic": func(ctx context.Context, u turn) error {
		return errorOf(uow.Run(ctx, u.db, plain, uow.Work[account, account]{
			Read: func(ctx context.Context, q uow.Reader) (account, error) {
				var batch pgx.Batch
				var batched, shown string
				batch.Queue(tenantsSQL).QueryRow(func(row pgx.Row) error { return row.Scan(&batched) })
				kit.OK(u.t, q.SendBatch(ctx, &batch).Close())
				kit.OK(u.t, q.QueryRow(ctx, `SHOW "app.user"`).Scan(&shown))
				kit.Equal(u.t, "read", []string{batched, shown}, []string{u.own, u.own + u.own})
				return versioned.Get(ctx, q, 1)
			},
			Write: func(ctx context.Context, tx *uow.Tx, row account) (account, error) {
				kit.Equal(u.t, "tenant", row.Tenant, u.own)
				return versioned.Update(ctx, tx, row)
			},
		}))
	},
	"Modify": func(ctx context.Context, u turn) error {
		return u.db.Do(ctx, plain, func(ctx context.Context, tx *uow.Tx) error {
			return errorOf(versioned.Modify(ctx, tx, noRetries, 1, func(a *account) error { a.Balance++; return nil }))
		})
	},
	"Conn": func(ctx context.Context, u turn) error {
		return u.db.Do(ctx, plain, func(ctx context.Context, tx *uow.Tx) error {
			return errorOf(tx.Pgx().Conn().Exec(ctx, `UPDATE accounts SET balance = 0 WHERE id = 1`))
		})
	},
	"LOCK TABLE first": func(ctx context.Context, u turn) error {
		return u.db.Do(ctx, uow.Options{Isolation: pgx.RepeatableRead}, steps(executing(`LOCK TABLE accounts`), seeing(u.own), queuing(addSQL, 1)))
	},
	"SET TRANSACTION first": func(ctx context.Context, u turn) error {
		return u.db.Do(ctx, plain, steps(queuing(`SET TRANSACTION ISOLATION LEVEL SERIALIZABLE`), queuing(addSQL, 1)))
	},
	"savepoint": func(ctx context.Context, u turn) error {
		own := declaring(accounts.ForNoKeyUpdate(1))
		own.Settings = u.of(u.own)
		return u.db.Do(u.as(ctx, u.other), plain, steps(inner(own, steps(u.holdsOnly(1), queuing(addSQL, 1))), seeing(u.other)))
	},
	"savepoint that fails": func(ctx context.Context, u turn) error {
		other := uow.Options{Settings: u.of(u.other)}
		return u.db.Do(ctx, plain, steps(failing(errUndo, inner(other, steps(executing(addSQL, 2), returning(errUndo)))), queuing(addSQL, 1)))
	},
	"Join": func(ctx context.Context, u turn) error {
		own := uow.Options{Join: true, Settings: u.of(u.own)}
		return u.db.Do(u.as(ctx, u.other), plain, steps(inner(own, queuing(addSQL, 1)), seeing(u.other)))
	},
	"Join that fails under a savepoint": func(ctx context.Context, u turn) error {
		other := uow.Options{Join: true, Settings: u.of(u.other)}
		joined := inner(other, steps(executing(addSQL, 2), returning(errUndo)))
		return u.db.Do(ctx, plain, steps(failing(errUndo, inner(plain, failing(errUndo, joined))), queuing(addSQL, 1)))
	},
	"an inner unit's context and Read": func(ctx context.Context, u turn) error {
		return u.db.Do(ctx, plain, steps(queuing(addSQL, 1), func(ctx context.Context, tx *uow.Tx) error {
			return reading(u.as(ctx, u.other), tx, plain, func(ctx context.Context, q uow.Reader) error { return wantValue(ctx, q, tenantsSQL, u.other) })
		}, seeing(u.own)))
	},
}

// Each use starts on an empty statement cache, and meets each tenant cold and then warm.
func TestEachUseKeepsToItsTenant(t *testing.T) {
	t.Parallel()
	eachTenancy(t, func(t *testing.T, s *site) {
		s.eachRoute(t, func(t *testing.T, r route) {
			db := r.open(t)
			for name, use := range uses {
				t.Run(name, func(t *testing.T) {
					forgetStatements(t, db)
					var want []string
					for _, pair := range []string{"ab", "ba", "ab", "ba"} {
						own, other := pair[:1], pair[1:]
						kit.Is(t, use(s.as(t.Context(), own), turn{s, t, db, own, other}), nil)
						want = append(want, updated(own, 1))
					}
					s.wantAudit(t, want...)
					wantCleanSession(t, db.Pool())
				})
			}
		})
	})
}

func forgetStatements(t *testing.T, db *uow.DB) {
	conn, err := db.Pool().Acquire(t.Context())
	kit.OK(t, err)
	defer conn.Release()
	kit.OK(t, conn.Conn().DeallocateAll(t.Context()))
}

func TestWithoutSettingsNoTenantIsSeen(t *testing.T) {
	t.Parallel()
	codes := map[string]string{bySetting.name: "42704", byRole.name: "42501", bySchema.name: "42P01", byRolesSchema.name: "42P01"}
	eachTenancy(t, func(t *testing.T, s *site) {
		kit.Code(t, s.direct().open(t).Do(t.Context(), declaring(accounts.ForNoKeyUpdate(1)), steps()), codes[s.name])
	})
}

func TestPrivilegedLoginReadsOnlyItsRolesRows(t *testing.T) {
	t.Parallel()
	s := newSite(t, byRole)
	db := route{s.adminDSN, pgx.QueryExecModeCacheStatement}.open(t)
	var rows []account
	o := declaring(accounts.ForNoKeyUpdate(1).Into(&rows))

	kit.OK(t, db.Do(t.Context(), o, executing(`SET LOCAL ROLE b`)))
	kit.Equal(t, "rows when the callback sets the role", len(rows), 2)

	o.Settings = map[string]string{"role": "b", "session_replication_role": "origin"} // only the login may set this one
	kit.OK(t, db.Do(t.Context(), o, steps()))
	kit.Equal(t, "rows", rows, []account{{Tenant: "b", ID: 1}})
}

func TestReadOnAReplicaKeepsToItsTenant(t *testing.T) {
	var sites []*site
	for _, way := range []tenancy{bySetting, byRole, bySchema} {
		sites = append(sites, newSite(t, way))
	}
	primary, err := sharedServer()
	kit.OK(t, err)
	replica, err := primary.Replica(t.Context())
	kit.OK(t, err)
	t.Cleanup(replica.Stop)
	for _, s := range sites {
		t.Run(s.name, func(t *testing.T) {
			s.eachMode(t, func(t *testing.T, r route) {
				readPool := route{asApp(replica.DSN()) + "&dbname=" + s.admin.Config().ConnConfig.Database, r.mode}.pool(t, 1)
				db := newDB(t, r.pool(t, 1), uow.Config{Retry: noRetries, ReadPool: readPool})
				for _, tenant := range []string{"a", "b", "a", "b"} {
					kit.OK(t, reading(s.as(t.Context(), tenant), db, plain, func(ctx context.Context, q uow.Reader) error {
						return wantValue(ctx, q, `SELECT (`+tenantsSQL+`) || ' ' || pg_is_in_recovery()`, tenant+" true")
					}))
				}
				kit.Equal(t, "the replica's session", kit.One[string](t, readPool, sessionSQL), `app|"$user", public||0|4MB|on`)
			})
		})
	}
}

func TestSettingsCostNoRoundTripWhenWarm(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySchema)
	kit.Exec(t, s.admin, `CALL make_accounts('accounts', '{nobody}')`)
	units := map[string]func(context.Context, *uow.DB, map[string]string) error{
		"declared locks": func(ctx context.Context, db *uow.DB, settings map[string]string) error {
			return db.Do(with(ctx, settings), declaring(accounts.ForNoKeyUpdate(1)), queuing(addSQL, 1))
		},
		"no locks": func(ctx context.Context, db *uow.DB, settings map[string]string) error {
			return db.Do(with(ctx, settings), plain, executing(addSQL, 1))
		},
		"Apply": func(ctx context.Context, db *uow.DB, settings map[string]string) error {
			return db.Apply(with(ctx, settings), declaring(accounts.ForNoKeyUpdate(1)), uow.SQL(addSQL, 1))
		},
		"Read": func(ctx context.Context, db *uow.DB, settings map[string]string) error {
			return reading(with(ctx, settings), db, plain, func(ctx context.Context, q uow.Reader) error { return errorOf(q.Exec(ctx, tenantsSQL)) })
		},
		"LOCK TABLE first": func(ctx context.Context, db *uow.DB, settings map[string]string) error {
			return db.Do(with(ctx, settings), plain, steps(executing(`LOCK TABLE accounts`), executing(addSQL, 1)))
		},
		"savepoint": func(ctx context.Context, db *uow.DB, settings map[string]string) error {
			return db.Do(ctx, plain, inner(uow.Options{Settings: settings}, executing(addSQL, 1)))
		},
		"Join": func(ctx context.Context, db *uow.DB, settings map[string]string) error {
			return db.Do(ctx, plain, steps(queuing(addSQL, 1), inner(uow.Options{Join: true, Settings: settings}, queuing(addSQL, 1)), queuing(addSQL, 1)))
		},
	}
	s.eachMode(t, func(t *testing.T, r route) {
		r, proxy := r.proxied(t)
		db := r.open(t)
		for name, unit := range units {
			if r.mode == pgx.QueryExecModeDescribeExec && (name == "savepoint" || name == "Join") {
				continue // this mode is never warm, and must describe a statement after the change of settings
			}
			count := func(settings map[string]string) int64 {
				before := proxy.RoundTrips()
				kit.OK(t, unit(t.Context(), db, settings))
				return proxy.RoundTrips() - before
			}
			a, b := s.of("a"), s.of("b")
			a["role"], b["role"] = "a", "b"
			forgetStatements(t, db)
			count(nil)
			count(a)
			cold := count(b)
			want := count(nil)
			kit.Equal(t, name+": round trips", []int64{count(a), count(b)}, []int64{want, want})
			t.Logf("%s: %d round trips, and %d for a schema's first", name, want, cold)
		}
	})
}

func TestLockTableFirstPrecedesTheSnapshot(t *testing.T) {
	t.Parallel()
	eachTenancy(t, func(t *testing.T, s *site) {
		s.eachMode(t, func(t *testing.T, r route) {
			db := r.open(t)
			const countSQL = `SELECT count(*)::text FROM accounts WHERE id = 9`
			for want, first := range map[string]callback{"1": steps(), "0": executing(`SELECT 1`)} {
				commit := kit.Hold(t, s.adminDSN, `INSERT INTO `+s.table("a")+` VALUES ('a', 9)`)
				wait := kit.Go(func() error {
					return db.Do(s.as(t.Context(), "a"), uow.Options{Isolation: pgx.RepeatableRead},
						steps(first, executing(`LOCK TABLE accounts`), wanting(countSQL, want)))
				})
				pgtest.WaitBlocked(t, s.adminDSN, 1)
				commit()
				kit.OK(t, wait())
				kit.Exec(t, s.admin, `DELETE FROM `+s.table("a")+` WHERE id = 9`)
			}
		})
	})
}
