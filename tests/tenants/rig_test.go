package tenants

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestMain(m *testing.M) {
	// The tests spend most of their time waiting for the server.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	m.Run()
}

// The login app may become the roles a and b, and has none of their rights until it does.
// Its stored password is the superuser's, which is quick to check and fits any name.
const rolesSQL = `CREATE ROLE a; CREATE ROLE b; CREATE ROLE stranger;
DO $$ BEGIN
	EXECUTE format('CREATE ROLE app LOGIN NOINHERIT IN ROLE a, b PASSWORD %L', (SELECT rolpassword FROM pg_authid WHERE rolname = current_user));
END $$`

// sharedServer goes with the process.
var sharedServer = sync.OnceValues(func() (*pgserver.Server, error) {
	ctx := context.Background()
	s, err := pgserver.Start(ctx, pgserver.Options{})
	if err != nil {
		return nil, err
	}
	conn, err := pgx.Connect(ctx, s.DSN())
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, rolesSQL)
	return s, err
})

// commonSQL is in each database. Every tenant has the accounts 1 to 3, so a key alone does not tell them apart.
const commonSQL = `
ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
CREATE TABLE audit (n bigint GENERATED ALWAYS AS IDENTITY, entry text);
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
	INSERT INTO public.audit (entry) VALUES (concat(NEW.tenant, NEW.id, ' by ', current_setting('app.user', true)));
	RETURN NULL;
END $$;
CREATE PROCEDURE make_accounts(name text, tenants text[]) LANGUAGE plpgsql AS $$ BEGIN
	EXECUTE format('CREATE TABLE %s (tenant text, id bigint, balance bigint NOT NULL DEFAULT 0, version bigint NOT NULL DEFAULT 0, PRIMARY KEY (tenant, id))', name);
	EXECUTE format('INSERT INTO %s SELECT unnest($1), id FROM generate_series(1, 3) id', name) USING tenants;
	EXECUTE format('CREATE TRIGGER audit AFTER UPDATE ON %s FOR EACH ROW EXECUTE FUNCTION audit()', name);
END $$;`

// tenancy is one way to keep the tenants a and b apart.
type tenancy struct {
	name     string
	schema   string
	settings func(tenant string) map[string]string
	table    func(tenant string) string // as the superuser names it
}

func oneTable(string) string        { return "public.accounts" }
func ownTable(tenant string) string { return tenant + ".accounts" }

func setting(name string) func(string) map[string]string {
	return func(tenant string) map[string]string { return map[string]string{name: tenant} }
}

const policySQL = `CALL make_accounts('accounts', '{a,b}'); ALTER TABLE accounts ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON accounts USING `

// The two tables differ in their columns, and in the types of those that they share.
const schemasSQL = `CREATE SCHEMA a; CREATE SCHEMA b; CALL make_accounts('a.accounts', '{a}'); CALL make_accounts('b.accounts', '{b}');
ALTER TABLE b.accounts ADD note text, ALTER id TYPE int, ALTER balance TYPE numeric;`

var (
	bySetting = tenancy{"setting", policySQL + `(tenant = current_setting('app.tenant'))`, setting("app.tenant"), oneTable}
	byRole    = tenancy{"role", policySQL + `(tenant = current_user); REVOKE ALL ON accounts FROM PUBLIC; GRANT ALL ON accounts TO a, b`, setting("role"), oneTable}
	bySchema  = tenancy{"schema", schemasSQL + `GRANT USAGE ON SCHEMA a, b TO PUBLIC`, setting("search_path"), ownTable}
	// The default path begins with $user.
	byRolesSchema = tenancy{"role's schema", schemasSQL + `GRANT USAGE ON SCHEMA a TO a; GRANT USAGE ON SCHEMA b TO b`, setting("role"), ownTable}
)

func eachTenancy(t *testing.T, test func(*testing.T, *site)) {
	for _, way := range []tenancy{bySetting, byRole, bySchema, byRolesSchema} {
		t.Run(way.name, func(t *testing.T) {
			t.Parallel()
			test(t, newSite(t, way))
		})
	}
}

type account struct {
	Tenant               string
	ID, Balance, Version int64
}

var (
	accounts  = lockorder.NewTable[int64]("accounts", "id")
	versioned = optimistic.NewTable[account, int64](accounts)
	noRetries = retry.Policy{MaxAttempts: 1}
	plain     = uow.Options{}
)

const (
	addSQL     = `UPDATE accounts SET balance = balance + 1 WHERE id = $1`
	tenantsSQL = `SELECT coalesce(string_agg(DISTINCT tenant, ','), '') FROM accounts`
)

type callback = func(context.Context, *uow.Tx) error

// site is a database.
type site struct {
	tenancy
	admin         *pgxpool.Pool
	adminDSN, dsn string
}

func newSite(t testing.TB, way tenancy) *site {
	t.Helper()
	server, err := sharedServer()
	kit.OK(t, err)
	dsn, drop, err := pgserver.CreateDatabase(t.Context(), server.DSN())
	kit.OK(t, err)
	t.Cleanup(func() { kit.OK(t, drop()) })
	s := &site{tenancy: way, admin: pgtest.Pool(t, dsn, 2), adminDSN: dsn, dsn: asApp(dsn)}
	kit.Exec(t, s.admin, commonSQL+way.schema)
	return s
}

func asApp(superusersDSN string) string {
	return strings.Replace(superusersDSN, "//postgres:", "//app:", 1)
}

type settingsKey struct{}

func with(ctx context.Context, settings map[string]string) context.Context {
	return context.WithValue(ctx, settingsKey{}, settings)
}

func fromContext(ctx context.Context) (map[string]string, error) {
	settings, _ := ctx.Value(settingsKey{}).(map[string]string)
	return settings, nil
}

// of returns the settings of a tenant, whose user is its name twice.
func (s *site) of(tenant string) map[string]string {
	all := map[string]string{"app.user": tenant + tenant}
	maps.Copy(all, s.settings(tenant))
	return all
}

func (s *site) as(ctx context.Context, tenant string) context.Context { return with(ctx, s.of(tenant)) }

// wantAudit checks the updates committed since it was last called.
func (s *site) wantAudit(t *testing.T, want ...string) {
	t.Helper()
	const sql = `WITH gone AS (DELETE FROM audit RETURNING *) SELECT array_agg(entry ORDER BY n) FROM gone`
	kit.Equal(t, "audit", kit.One[[]string](t, s.admin, sql), want)
}

func updated(tenant string, id int) string { return fmt.Sprint(tenant, id, " by ", tenant, tenant) }

// locked returns the keys of a tenant's rows that some transaction holds.
func (s *site) locked(t *testing.T, tenant string) []int64 {
	t.Helper()
	return kit.One[[]int64](t, s.admin, fmt.Sprintf(`SELECT array_agg(id ORDER BY id) FROM %[1]s WHERE tenant = $1
		AND id <> ALL (ARRAY(SELECT id FROM %[1]s WHERE tenant = $1 FOR UPDATE SKIP LOCKED))`, s.table(tenant)), tenant)
}

func (s *site) hold(t *testing.T, tenant string, id int) (release func()) {
	return kit.Hold(t, s.adminDSN, fmt.Sprintf(`SELECT FROM %s WHERE (tenant, id) = ('%s', %d) FOR UPDATE`, s.table(tenant), tenant, id))
}

// route is how a pool reaches the server.
type route struct {
	dsn  string
	mode pgx.QueryExecMode
}

func (s *site) direct() route { return route{s.dsn, pgx.QueryExecModeCacheStatement} }

func (s *site) eachMode(t *testing.T, test func(*testing.T, route)) {
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) { test(t, route{s.dsn, mode}) })
}

// eachRoute adds PgBouncer, with one server connection, in the modes that name no statement.
func (s *site) eachRoute(t *testing.T, test func(*testing.T, route)) {
	s.eachMode(t, test)
	t.Run("PgBouncer", func(t *testing.T) {
		dsn := pgtest.PgBouncer(t, s.dsn, "default_pool_size = 1")
		for mode := pgx.QueryExecModeCacheDescribe; mode <= pgx.QueryExecModeSimpleProtocol; mode++ {
			t.Run(mode.String(), func(t *testing.T) { test(t, route{dsn, mode}) })
		}
	})
}

func (r route) proxied(t testing.TB) (route, *wireproxy.Proxy) {
	proxy, err := wireproxy.Start(r.dsn)
	kit.OK(t, err)
	t.Cleanup(proxy.Close)
	return route{proxy.DSN(), r.mode}, proxy
}

func (r route) pool(t testing.TB, size int32, configure ...func(*pgxpool.Config)) *pgxpool.Pool {
	return kit.Pool(t, r.dsn, func(c *pgxpool.Config) {
		c.MaxConns, c.ConnConfig.DefaultQueryExecMode = size, r.mode
		c.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false } // it would count as a round trip
		for _, change := range configure {
			change(c)
		}
		uow.Guard(c)
	})
}

// open returns a DB of one connection, with retries off and its settings from the context.
func (r route) open(t testing.TB) *uow.DB {
	return newDB(t, r.pool(t, 1), uow.Config{Retry: noRetries})
}

func newDB(t testing.TB, pool *pgxpool.Pool, cfg uow.Config) *uow.DB {
	if cfg.Settings == nil {
		cfg.Settings = fromContext
	}
	db, err := uow.New(pool, cfg)
	kit.OK(t, err)
	return db
}

// sessionSQL describes all that the tests set. A setting of one's own reads as empty once it has been made.
const sessionSQL = `SELECT concat_ws('|', current_user, current_setting('search_path'), current_setting('application_name'),
	current_setting('lock_timeout'), current_setting('work_mem'), current_setting('transaction_read_only'),
	nullif(current_setting('app.tenant', true), ''), nullif(current_setting('app.user', true), ''), nullif(current_setting('uow.saved_0', true), ''))`

const cleanSession = `app|"$user", public||0|4MB|off`

func wantCleanSession(t *testing.T, q kit.Querier) {
	t.Helper()
	kit.Equal(t, "the session", kit.One[string](t, q, sessionSQL, pgx.QueryExecModeExec), cleanSession)
}

func errorOf[T any](_ T, err error) error { return err }

func executing(sql string, args ...any) callback {
	return func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Exec(ctx, sql, args...)) }
}

func queuing(sql string, args ...any) callback {
	return func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(sql, args...)
		return nil
	}
}

// steps runs callbacks in order, up to the first error.
func steps(all ...callback) callback {
	return func(ctx context.Context, tx *uow.Tx) error {
		for _, fn := range all {
			if err := fn(ctx, tx); err != nil {
				return err
			}
		}
		return nil
	}
}

func inner(o uow.Options, fn callback) callback {
	return func(ctx context.Context, tx *uow.Tx) error { return tx.Do(ctx, o, fn) }
}

func locking(ids ...int64) callback {
	return func(ctx context.Context, tx *uow.Tx) error { return tx.Lock(ctx, accounts.ForNoKeyUpdate(ids...)) }
}

// wanting fails unless sql selects want.
func wanting(sql, want string) callback {
	return func(ctx context.Context, tx *uow.Tx) error { return wantValue(ctx, tx, sql, want) }
}

func wantValue(ctx context.Context, q uow.Reader, sql, want string) error {
	got, err := uow.Get[string](ctx, q, sql)
	if err == nil && got != want {
		return fmt.Errorf("%s: got %q, want %q", sql, got, want)
	}
	return err
}

func seeing(tenant string) callback { return wanting(tenantsSQL, tenant) }

// reading runs read as the read phase of a unit that writes nothing.
func reading(ctx context.Context, r uow.Runner, o uow.Options, read func(context.Context, uow.Reader) error) error {
	return errorOf(uow.Run(ctx, r, o, uow.Work[int, int]{
		Read:  func(ctx context.Context, q uow.Reader) (int, error) { return 0, read(ctx, q) },
		Write: func(context.Context, *uow.Tx, int) (int, error) { return 0, nil },
	}))
}

func declaring(locks ...lockorder.Lock) uow.Options { return uow.Options{Locks: locks} }
