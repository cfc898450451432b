package explore

import (
	"fmt"
	"hash/crc32"
	"regexp"
	"strconv"
	"strings"
)

// A token such as "a1b2a1-5f3c" gives each run of turns as an actor's letter
// and a count. The checksum ties it to the actors' names.
var (
	tokenForm = regexp.MustCompile(`^((?:[a-z]\d{1,4})*)-[0-9a-f]{4}$`)
	tokenRun  = regexp.MustCompile(`[a-z]\d+`)
)

func formatToken(steps []step, names []string) string {
	var turns strings.Builder
	for start, i := 0, 1; i <= len(steps); i++ {
		if i == len(steps) || steps[i].actor != steps[start].actor {
			fmt.Fprintf(&turns, "%c%d", 'a'+steps[start].actor, i-start)
			start = i
		}
	}
	return signToken(turns.String(), names)
}

func signToken(turns string, names []string) string {
	return fmt.Sprintf("%s-%04x", turns, uint16(crc32.ChecksumIEEE(fmt.Appendf(nil, "%s%q", turns, names))))
}

func parseToken(token string, names []string) (turns []int, err error) {
	invalid := fmt.Errorf("%q is not a Replay token for the actors %q: copy it from a finding of this scenario", token, names)
	parts := tokenForm.FindStringSubmatch(token)
	if parts == nil || signToken(parts[1], names) != token {
		return nil, invalid
	}
	for _, run := range tokenRun.FindAllString(parts[1], -1) {
		actor := int(run[0] - 'a')
		count, err := strconv.Atoi(run[1:])
		if err != nil || actor >= len(names) || len(turns)+count > maxSteps {
			return nil, invalid
		}
		for range count {
			turns = append(turns, actor)
		}
	}
	return turns, nil
}
