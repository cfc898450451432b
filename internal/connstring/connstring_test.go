package connstring_test

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/connstring"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

// The tests of this file only parse.

const (
	plainURL      = "postgres://app:hunter2@127.0.0.1:6000/shop?sslmode=disable"
	plainKeywords = "host=127.0.0.1 port=6000 user=app password=hunter2 dbname=shop sslmode=disable"
)

func meaning(config *pgxpool.Config) string {
	c := config.ConnConfig
	text := fmt.Sprintf("%q %d %q %q %q %q TLS=%t pool=%d", c.Host, c.Port, c.User, c.Password, c.Database, c.RuntimeParams, c.TLSConfig != nil, config.MaxConns)
	for _, fallback := range c.Fallbacks {
		text += fmt.Sprintf(" %s:%d", fallback.Host, fallback.Port)
	}
	return text
}

// sameMeaning wants text to mean what pgx takes plain for.
func sameMeaning(t rapid.TB, text, plain string) {
	t.Helper()
	want, err := pgxpool.ParseConfig(plain)
	if err != nil {
		t.Fatalf("pgx refuses %q: %v", plain, err)
	}
	if got, err := connstring.Parse(text); err != nil {
		t.Errorf("%q: %v", text, err)
	} else if meaning(got.Config) != meaning(want) {
		t.Errorf("%q means %s, want %s", text, meaning(got.Config), meaning(want))
	}
}

func TestWrappingIsIgnored(t *testing.T) {
	for _, plain := range []string{plainURL, plainKeywords} {
		for _, wrapping := range []string{
			" %s", "%s\r", "\t%s \r\n", "\ufeff%s", "\u00a0\u200b%s", `"%s"`, `'%s'`, "`%s`", "“%s”", `"'%s'"`, `" %s "`,
			"DATABASE_URL=%s", "PG_DSN = %s", "db=%s", "set DATABASE_URL=%s", `"DATABASE_URL=%s"`,
			"\ufeffexport DATABASE_URL=\"%s\" # staging\r\n",
		} {
			sameMeaning(t, fmt.Sprintf(wrapping, plain), plain)
		}
	}
	sameMeaning(t, "PostgreSQL"+strings.TrimPrefix(plainURL, "postgres"), plainURL)
	sameMeaning(t, `'host=127.0.0.1 password='a b''`, `host=127.0.0.1 password='a b'`)
}

func TestValidStringsKeepTheirMeaning(t *testing.T) {
	t.Setenv("PGHOST", "127.0.0.2")
	t.Setenv("PGUSER", "from_env")
	for _, text := range []string{
		"", " \n", "postgres://", "postgresql:///shop", "dbname=shop", "password=", "user='' dbname=shop",
		"postgres://app:pw@127.0.0.1:1,[::1]:2,127.0.0.3/shop?target_session_attrs=read-write&pool_max_conns=7",
		"postgres://app@%2Fvar%2Frun%2Fpostgresql/shop", "postgres://app:pw@/shop?host=/cloudsql/a:b:c", "host=/tmp/a@b,::1",
		"postgres://app:pw@127.0.0.1/shop?search_path=a,b&options=-c%20work_mem%3D8MB&TimeZone=UTC&ssl=true",
		"postgres://app:a#b?c:d&e=f@127.0.0.1/shop", "postgres://ann%40example:pw@127.0.0.1/ann@example.com",
		"postgres://127.0.0.1:5432/shop?user=ann@example&password=a@b/c", "postgres://app:pw@127.0.0.1/shop?app.owner=a@b:c",
		"postgres://app:pw@127.0.0.1/shop?schema=public", // A pooler may ignore it.
		"host = 127.0.0.1\n user = app\tpassword = a=b options = -csearch_path=a", `password=ends\ `, `password=ends\`,
		`password='it\'s'dbname='my shop'`, `password=a"`, "password=postgres://a:b@c", "password = host=a", "password= sslmode=disable",
		"application_name=http://a/b", "app.url=postgres://a/b host=127.0.0.1", "TIMEZONE=UTC", "app.größe=1",
	} {
		sameMeaning(t, text, text)
	}
}

func TestEscapedValuesKeepTheirMeaning(t *testing.T) {
	kit.Property(t, func(t *rapid.T) {
		value := rapid.StringOfN(rapid.RuneFrom([]rune(`ab1é @/?#&=:;,%'"\`+"\t\r")), 1, 12, -1).Filter(func(s string) bool {
			return !strings.Contains(s, "://")
		})
		user, password, database := value.Draw(t, "user"), value.Draw(t, "password"), value.Draw(t, "database")
		encode := func(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
		quote := strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace
		for _, text := range []string{
			"postgres://" + encode(user) + ":" + encode(password) + "@127.0.0.1/" + encode(database),
			"postgres://127.0.0.1?user=" + encode(user) + "&password=" + encode(password) + "&dbname=" + encode(database),
			"user='" + quote(user) + "' password='" + quote(password) + "' dbname='" + quote(database) + "'",
		} {
			sameMeaning(t, text, text)
		}
	})
}

func TestRefusalsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"jdbc:" + plainURL:                                         `"jdbc:postgres://"`,
		"jdbc:postgresql:shop?password=hunter2":                    `"jdbc:"`,
		"postgresql+asyncpg://app:hunter2@127.0.0.1/shop?ssl=true": `"postgresql+asyncpg://"`,
		"DB='mysql://app:hunter2@127.0.0.1/shop?a=b'":              `"mysql://"`,
		"pgsql:host=127.0.0.1;password=hunter2":                    `"pgsql:"`,
		"psql '" + plainURL + "'":                                  `"psql"`,
		"url: " + plainURL:                                         `"url:"`,
		"spring.datasource.url=jdbc:" + plainURL:                   `"spring.datasource.url" holds`,
		"dbname=" + plainURL:                                       `"dbname" holds`,
		`"` + plainURL:                                             "expected postgres://",
		"“" + plainKeywords:                                        "expected postgres://",
		"postgres:/app:hunter2@127.0.0.1/shop?a=b":                 "expected postgres://",
		"app:hunter2://x@127.0.0.1/shop?a=b":                       "expected postgres://",
		"DATABASE_URL=''":                                          "only quotes",
		"Host=127.0.0.1;Username=app;Password=hunter2":             `"Host" is not`,
		"Pooling=true;Pwd=hunter2":                                 `"Pooling" holds`,
		"PGHOST=127.0.0.1 PGPASSWORD=hunter2":                      "write host",
		"hostaddr=127.0.0.1 password=hunter2":                      `"hostaddr"`,
		"host=127.0.0.1,user=app,password=hunter2":                 `"host" holds`,
		"host=app:hunter2":                                         "has a colon",
		"user= password=hunter2":                                   "user has no value",
		"application_name= password=hunter2":                       "application_name has no value",
		"user=app password= host=127.0.0.1":                        "password has no value",
		"password=a hunter2 dbname=shop":                           "single quotes",
		"postgres://app:a@hunter2@127.0.0.1/shop":                  "%40",
		"postgres://app:a@b/hunter2@127.0.0.1/shop":                "stray @",
		"postgres://app:1/a?b=hunter2@127.0.0.1/shop":              "stray @",
		"postgres://127.0.0.1:1?password=a@hunter2":                "stray @",
		"postgres://app:hunter2/shop":                              "port",
		"postgres://app:hunter2%@127.0.0.1":                        "%25",
		"postgres://127.0.0.1/shop&password=hunter2":               `"dbname" holds`,
		plainURL + "&pool_max_conns=0":                             "pool_max_conns must be",
		plainURL + "&pool_max_conn_lifetime=hunter2":               "pool_max_conn_lifetime must be",
		plainURL + "&pool_health_check_period=0":                   "pool_health_check_period must be",
		plainURL + "&connect_timeout=5s":                           "connect_timeout must be",
		plainURL + "&require_auth=hunter2":                         "require_auth has",
		plainURL + "&sslmode=no-verify":                            "sslmode must be",
		plainURL + "&sslrootcert=/no/such.pem":                     "/no/such.pem",
		"host=127.0.0.1 sslrootcert=password=hunter2":              "cannot be read",
	} {
		_, err := connstring.Parse(text)
		if _, ok := errors.AsType[*pgconn.ParseConfigError](err); !ok || !strings.Contains(err.Error(), want) || strings.Contains(everything(err), "hunter2") {
			t.Errorf("%s: got %s, want a ParseConfigError with %q and no password", text, everything(err), want)
		}
	}
}

func TestAURLInAPGVariableIsRefused(t *testing.T) {
	t.Setenv("PGDATABASE", plainURL)
	_, err := connstring.Parse("")
	kit.Says(t, err, `"dbname" holds a password or a URL`)
}

func TestWith(t *testing.T) {
	for text, want := range map[string]string{
		`"postgres://app:a?b@[::1]:1,127.0.0.3/old?database=older&port=2&jit=off"`: "postgres://app:a?b@127.0.0.1:9/new?jit=on",
		"user=app password='a b' dbname=old\r\n":                                   "host=127.0.0.1 port=9 user=app password='a b' dbname=new jit=on",
	} {
		s, err := connstring.Parse(text)
		kit.OK(t, err)
		s, err = s.With("dbname", "new", "host", "127.0.0.1", "port", "9", "jit", "on")
		kit.OK(t, err)
		sameMeaning(t, s.Text(), want)
	}
}

// everything returns the text of err and of all its causes, with the fields that can quote a connection string.
func everything(err error) string {
	text := fmt.Sprint(err)
	switch e := err.(type) { //nolint:errorlint // one node of the walk
	case *pgconn.PgError:
		text += fmt.Sprint(*e)
	case *pgconn.ParseConfigError:
		text += e.ConnString
	case *pgconn.ConnectError:
		text += fmt.Sprint(e.Config.Host, e.Config.Password, e.Config.RuntimeParams["password"])
	}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, cause := range joined.Unwrap() {
			text += "\n" + everything(cause)
		}
	} else if cause := errors.Unwrap(err); cause != nil {
		text += "\n" + everything(cause)
	}
	return text
}
