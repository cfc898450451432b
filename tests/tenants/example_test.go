package tenants

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

type tenantKey struct{}

func tenantSettings(ctx context.Context) (map[string]string, error) {
	tenant, ok := ctx.Value(tenantKey{}).(string)
	if !ok {
		return nil, errors.New("the request has no tenant")
	}
	return map[string]string{"app.tenant": tenant}, nil
}

const rowSecuritySchema = `
CREATE TABLE accounts (id bigint PRIMARY KEY, tenant text NOT NULL, balance bigint NOT NULL);
INSERT INTO accounts VALUES (1, 'acme', 100), (2, 'globex', 200);
GRANT SELECT, UPDATE ON accounts TO app;
ALTER TABLE accounts ENABLE ROW LEVEL SECURITY;
CREATE POLICY own_rows ON accounts USING (tenant = nullif(current_setting('app.tenant', true), ''));`

func Example_rowSecurity() {
	ctx, dsn := exampleDatabase(rowSecuritySchema)

	db, err := uow.Open(ctx, dsn, uow.Config{Settings: tenantSettings})
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	deposit := func(ctx context.Context, id, cents int64) error {
		return db.Apply(ctx, uow.Options{Name: "deposit", Locks: lockorder.Set{accounts.ForNoKeyUpdate(id)}},
			uow.SQL(`UPDATE accounts SET balance = balance + $2 WHERE id = $1`, id, cents))
	}
	acme := context.WithValue(ctx, tenantKey{}, "acme")
	fmt.Println(deposit(acme, 1, 5))
	fmt.Println(errors.Is(deposit(acme, 2, 5), lockorder.ErrMissing)) // another tenant's account
	fmt.Println(deposit(ctx, 1, 5))
	// Output:
	// <nil>
	// true
	// uow: unit "deposit": Config.Settings: the request has no tenant
}

func inSchema(tenant string) map[string]string {
	return map[string]string{"search_path": pgx.Identifier{"tenant_" + tenant}.Sanitize()}
}

func Example_schemas() {
	ctx, dsn := exampleDatabase(`
		CREATE SCHEMA tenant_acme CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL);
		CREATE SCHEMA tenant_globex CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL);
		INSERT INTO tenant_acme.accounts VALUES (1, 100);
		INSERT INTO tenant_globex.accounts VALUES (1, 200);
		GRANT USAGE ON SCHEMA tenant_acme, tenant_globex TO app;
		GRANT SELECT, UPDATE ON tenant_acme.accounts, tenant_globex.accounts TO app;`)
	db, err := uow.Open(ctx, dsn, uow.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	for _, tenant := range []string{"acme", "globex"} {
		var account struct{ ID, Balance int64 }
		o := uow.Options{Name: "fee", Settings: inSchema(tenant), Locks: lockorder.Set{accounts.ForNoKeyUpdate(1).Into(&account)}}
		err := db.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(`UPDATE accounts SET balance = balance - $2 WHERE id = $1`, account.ID, account.Balance/100)
			return nil
		})
		fmt.Println(tenant, account.Balance, err)
	}
	// Output:
	// acme 100 <nil>
	// globex 200 <nil>
}

// exampleDatabase returns the DSN by which app reaches a new database. That goes with the server.
func exampleDatabase(schema string) (ctx context.Context, dsn string) {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx = context.Background()
	server, err := sharedServer()
	check(err)
	dsn, _, err = pgserver.CreateDatabase(ctx, server.DSN())
	check(err)
	conn, err := pgx.Connect(ctx, dsn)
	check(err)
	defer conn.Close(ctx)
	check(pgserver.RunScript(ctx, conn.PgConn(), schema))
	return ctx, asApp(dsn)
}
