package connstring

import (
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// urlParts are the pieces of a URL, still encoded, cut where pgx cuts. net/url cuts elsewhere.
type urlParts struct {
	scheme   string // with its ://
	userinfo string // with its @
	hosts    string
	path     string // with its /
	query    []string
}

var (
	urlShape = regexp.MustCompile(`(?s)^([^@/]*@)?([^/?]*)([^?]*)\??(.*)$`)
	// addressAfterAt is what follows a password. The @ in a name such as ann@example.com is not.
	addressAfterAt = regexp.MustCompile(`(?s)@(.*[/:]|localhost$|\d+(\.\d+){3}$)`)
	queryInUser    = regexp.MustCompile(`\?(.*&)?(ssl)?password=`)
)

func (s *String) readURL(scheme string) error {
	match := urlShape.FindStringSubmatch(s.text[len(scheme):])
	u := &urlParts{scheme: scheme, userinfo: match[1], hosts: match[2], path: match[3]}
	u.query = slices.DeleteFunc(strings.Split(match[4], "&"), func(pair string) bool { return pair == "" })
	s.url = u

	// An @ or / in the password ends it early, and the @ that should have ended it turns up further on.
	stray := fmt.Errorf("it has a stray @: %s", s.escaping())
	hasPassword := strings.Contains(u.userinfo+u.hosts, ":")
	if strings.Contains(u.hosts, "@") && !socket(decode(u.hosts)) || queryInUser.MatchString(u.userinfo) {
		return stray
	}
	if before, _, ok := strings.Cut(u.path, "@"); ok {
		if addressAfterAt.MatchString(u.path) && hasPassword || strings.Contains(before, ":") || strings.HasSuffix(u.hosts, ":") {
			return stray
		}
		s.doubtful = true
	}
	s.doubtful = s.doubtful || strings.Contains(u.hosts, "@")

	user, password, _ := strings.Cut(strings.TrimSuffix(u.userinfo, "@"), ":")
	s.params = []param{
		{name: "user", value: decode(user)},
		{name: "host", value: decode(u.hosts)},
		{name: "dbname", value: decode(strings.TrimPrefix(u.path, "/"))},
	}
	afterPassword := false
	for i, pair := range u.query {
		rawName, value, _ := strings.Cut(pair, "=")
		name := decode(rawName)
		if strings.Contains(pair, "@") && !known(name) && hasPassword {
			if strings.Contains(rawName, "@") || addressAfterAt.MatchString(value) && !custom(name) {
				return stray
			}
			s.doubtful = true
		}
		doubtful := afterPassword || password != "" && strings.Contains(name, decode(password))
		s.params = append(s.params, param{name, decode(value), i + 1, doubtful && !known(name)})
		afterPassword = afterPassword || secret(name)
	}
	return nil
}

// decode leaves a bad escape as it is, for pgx to refuse.
func decode(raw string) string {
	raw = strings.Trim(raw, " ")
	if text, err := url.PathUnescape(raw); err == nil {
		return text
	}
	return raw
}

func (u urlParts) with(pairs []string) string {
	var host string
	for pair := range slices.Chunk(pairs, 2) {
		name, value := pair[0], pair[1]
		u.query = slices.DeleteFunc(slices.Clone(u.query), func(old string) bool {
			oldName, _, _ := strings.Cut(old, "=")
			return decode(oldName) == name || name == "dbname" && decode(oldName) == "database"
		})
		switch name {
		case "dbname":
			u.path = "/" + value
		case "host":
			host = value
		case "port":
			u.hosts = net.JoinHostPort(host, value)
		default:
			u.query = append(u.query, name+"="+value)
		}
	}
	text := u.scheme + u.userinfo + u.hosts + u.path
	if len(u.query) > 0 {
		text += "?" + strings.Join(u.query, "&")
	}
	return text
}
