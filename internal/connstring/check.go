package connstring

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

var (
	// credentials are a password or a URL inside another value.
	credentials = regexp.MustCompile(`(?is)(password|passwd|pwd)\s*[=:]|://`)
	// plainName is a user or database in which nothing looks like a mistyped separator.
	plainName = regexp.MustCompile(`^[\pL\pN_.@$+-]*$`)
	// misnamed is what other tools call the server and the login. pgx would go to the default server
	// without it, and pass it on as a setting.
	misnamed = regexp.MustCompile(`(?i)^(?:pg|db|database|postgres(?:ql)?)?_?` +
		`(?:(host|hostaddr|hostname|server|servername|addr|address|socket|unix_sock(?:et)?)|(port|portnumber)|(password|passwd|pass|pwd)|(service))$`)
)

// check refuses a parameter that would send the password astray, and notes one that may hold a piece of it.
// The rest is the server's to judge: only it knows its settings, and a pooler may ignore some.
func (s *String) check(p param) error {
	if secret(p.name) {
		return nil
	}
	if match := misnamed.FindStringSubmatch(p.name); match != nil && !driverParams[p.name] {
		want := []string{"host", "port", "password", "service"}[slices.IndexFunc(match[1:], func(group string) bool { return group != "" })]
		return fmt.Errorf("%s is not a parameter of pgx: write %s, and separate keywords with spaces", s.call(p), want)
	}
	if credentials.MatchString(p.value) {
		free := driverParams[p.name] || serverParams[strings.ToLower(p.name)] || custom(p.name) && (s.url != nil || len(s.params) > 1)
		if addressParams[p.name] || !free {
			return fmt.Errorf("%s holds a password or a URL: %w", s.call(p), s.malformed())
		}
		s.doubtful = true
	}
	switch p.name {
	case "host":
		for host := range strings.SplitSeq(p.value, ",") {
			if !socket(host) && strings.ContainsAny(host, "@=;/") {
				return fmt.Errorf("the host is not a name, an address or a directory: %w", s.malformed())
			}
		}
	case "user", "dbname", "database":
		s.doubtful = s.doubtful || !plainName.MatchString(p.value)
	}
	return nil
}

// checkEnvironment checks the values that count, which may have come from PG* variables or a service file.
func (s *String) checkEnvironment() error {
	conn := s.Config.ConnConfig
	if _, err := netip.ParseAddr(conn.Host); err != nil && !socket(conn.Host) && strings.Contains(conn.Host, ":") {
		if !slices.ContainsFunc(conn.Fallbacks, func(other *pgconn.FallbackConfig) bool { return other.Host != conn.Host }) {
			return errors.New("the host has a colon, and is no IPv6 address: give the port, the user and the password under their own names")
		}
		s.doubtful = true
	}
	for _, p := range []param{{name: "host", value: conn.Host}, {name: "user", value: conn.User}, {name: "dbname", value: conn.Database}} {
		if err := s.check(p); err != nil {
			return err
		}
	}
	return nil
}

func socket(host string) bool { return strings.HasPrefix(host, "/") || strings.Contains(host, `:\`) }

// call names p, or gives its place if its name must not be shown.
func (s *String) call(p param) string {
	if p.position > 0 && (p.doubtful || s.doubtful && !known(p.name)) {
		return fmt.Sprintf("parameter number %d (its name may be a piece of the password)", p.position)
	}
	return fmt.Sprintf("%q", p.name)
}
