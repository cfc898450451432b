package setting

import (
	"math"
	"strings"
	"testing"
	"time"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

func TestLimitsAsArguments(t *testing.T) {
	for limits, want := range map[Limits][]any{
		{}:                                       {nil, "", nil},
		{Lock: time.Nanosecond, Idle: -1}:        {"1", "", "0"},
		{Lock: time.Second, Idle: math.MaxInt64}: {"1000", "", "2147483647"},
		{Unit: "a" + strings.Repeat("ż", 30)}:    {nil, "a" + strings.Repeat("ż", 19), nil},
	} {
		kit.Equal(t, "arguments", limits.args(), want)
	}
}
