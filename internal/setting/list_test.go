package setting

import (
	"fmt"
	"strings"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

// list parses pairs such as "role=a".
func list(t *testing.T, pairs ...string) List {
	t.Helper()
	settings := map[string]string{}
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		settings[name] = value
	}
	l, err := Parse(settings)
	kit.OK(t, err)
	return l
}

func TestParseFoldsNamesAndPutsTheRoleLast(t *testing.T) {
	kit.Equal(t, "list", list(t, "work_mem=1MB", "ROLE=A", "App.Ż=x"), List{{"app.Ż", "x"}, {"work_mem", "1MB"}, {"role", "A"}})
}

func TestParseRefusesWithoutQuotingTheValue(t *testing.T) {
	for says, settings := range map[string]map[string]string{
		`named ""`:         {"": "secret"},
		`named "a\x00"`:    {"a\x00": "secret"},
		"NUL":              {"app.a": "secret\x00"},
		"not UTF-8":        {"app.a": "secret\xff"},
		"Options.ReadOnly": {"TRANSACTION_READ_ONLY": "secret"},
		"unit's Name":      {"application_name": "secret"},
		"use role":         {"session_authorization": "secret"},
		"outlast":          {"seed": "secret"},
		"prefix":           {"UOW.saved_0": "secret"},
		"twice":            {"app.a": "secret", "App.A": "secret"},
	} {
		_, err := Parse(settings)
		if kit.Says(t, err, says); err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%v quotes the value", err)
		}
	}
}

func TestMerge(t *testing.T) {
	seen, all, err := Merge(list(t, "a.own=1", "a.both=own"), list(t, "a.both=given", "a.same=1", "a.new=2"), list(t, "a.same=1", "a.new=1", "a.old=1"))
	kit.OK(t, err)
	kit.Equal(t, "all", all, list(t, "a.own=1", "a.both=own", "a.new=2"))
	kit.Equal(t, "seen", seen, list(t, "a.both=given", "a.same=1", "a.new=2", "a.old=1"))
}

func TestTheLimitCountsEachNameOnce(t *testing.T) {
	var pairs []string
	for i := range maxEntries {
		pairs = append(pairs, fmt.Sprintf("app.n%d=1", i))
	}
	_, _, err := Merge(list(t, "app.n0=2"), list(t, pairs...), nil)
	kit.OK(t, err)
	_, _, err = Merge(list(t, "app.more=2"), list(t, pairs...), nil)
	kit.Says(t, err, "101 settings")
}
