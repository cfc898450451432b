package diagnose

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/telemetry"
)

// The most units, locks of each, and lines that are listed.
const (
	maxLines = 10
	maxUnits = 200
	maxLocks = 10
)

// snapshot is all that the page and the JSON show.
type snapshot struct {
	Time      time.Time  `json:"time"`
	Pool      poolView   `json:"pool"`
	Running   int        `json:"running"`
	Units     []unitView `json:"units"` // those with a connection first, then the oldest
	InLine    int        `json:"in_line"`
	Lines     []lineView `json:"lines"` // the longest first
	Server    serverView `json:"server"`
	Deadlocks []incident `json:"deadlocks"`
	Retries   []incident `json:"retries"`
}

type poolView struct {
	Name     string     `json:"name"`
	Limit    int32      `json:"limit"`
	Used     int32      `json:"used"`
	Idle     int32      `json:"idle"`
	Waiters  int64      `json:"waiters"`
	Timeouts int64      `json:"timeouts"`
	Direct   []borrower `json:"direct"`
}

// borrower holds a connection outside any unit.
type borrower struct {
	Site string  `json:"site"`
	Held float64 `json:"held_seconds"`
}

type unitView struct {
	Name    string   `json:"name"`
	Site    string   `json:"site"`
	Phase   string   `json:"phase"`
	Attempt int      `json:"attempt"`
	Age     float64  `json:"age_seconds"`
	Held    float64  `json:"held_seconds,omitempty"`
	PID     uint32   `json:"pid,omitempty"`
	Locks   []string `json:"locks"`
}

// lineView is the units that wait in the process for one key.
type lineView struct {
	Table      string  `json:"table"`
	WholeTable bool    `json:"whole_table,omitempty"`
	Waiting    int     `json:"waiting"`
	OnServer   int     `json:"on_server"`
	Head       string  `json:"head"`
	HeadSite   string  `json:"head_site"`
	Waited     float64 `json:"waited_seconds"`
	Holder     string  `json:"holder,omitempty"`
}

type incident struct {
	Time        time.Time `json:"time"`
	Unit        string    `json:"unit"`
	Site        string    `json:"site"`
	Attempt     int       `json:"attempt"`
	Reason      string    `json:"reason"`
	SQLState    string    `json:"sqlstate,omitempty"`
	Table       string    `json:"table,omitempty"`
	Explanation string    `json:"explanation,omitempty"`
}

func takeSnapshot(pool *pgxpool.Pool, server serverView) snapshot {
	state, stat := live.Of(pool), pool.Stat()
	s := snapshot{
		Time: time.Now(),
		Pool: poolView{
			Name: telemetry.PoolName(pool), Limit: stat.MaxConns(), Used: stat.AcquiredConns(), Idle: stat.IdleConns(),
			Waiters: state.Waiters.Load(), Timeouts: state.Timeouts.Load(), Direct: []borrower{},
		},
		Server:    server,
		Deadlocks: incidents(&state.Deadlocks),
		Retries:   incidents(&state.Retries),
	}
	for _, holder := range state.Holders() {
		if holder.Unit == "" {
			s.Pool.Direct = append(s.Pool.Direct, borrower{holder.Site, time.Since(holder.Since).Seconds()})
		}
	}
	s.Units, s.Running = runningUnits(state)
	s.Lines, s.InLine = longestLines(state)
	return s
}

func longestLines(pool *live.Pool) (listed []lineView, waiting int) {
	lines, waiting := pool.Longest(maxLines)
	listed = make([]lineView, len(lines))
	for i, l := range lines {
		listed[i] = lineView{l.Table, l.WholeTable, l.Waiting, l.OnServer, l.Head.Name, l.Head.Site.String(), time.Since(l.Since).Seconds(), ""}
		if l.Holder != nil {
			listed[i].Holder = l.Holder.Name
		}
	}
	return listed, waiting
}

func runningUnits(pool *live.Pool) (listed []unitView, total int) {
	type running struct {
		unit  *live.Unit
		state live.State
	}
	var holding, others []running
	for u := range live.Units() {
		switch s := u.State(); {
		case u.Pool != pool || s.Phase == live.Done:
		case s.Holds != nil:
			holding = append(holding, running{u, s})
		default:
			others = append(others, running{u, s})
		}
	}
	byAge := func(a, b running) int { return a.unit.Started.Compare(b.unit.Started) }
	slices.SortFunc(holding, byAge)
	slices.SortFunc(others, byAge)
	all := append(holding, others...)
	listed = []unitView{}
	for _, r := range all[:min(len(all), maxUnits)] {
		listed = append(listed, viewOf(r.unit, r.state))
	}
	return listed, len(all)
}

func viewOf(u *live.Unit, s live.State) unitView {
	v := unitView{
		Name: u.Name, Site: u.Site.String(), Phase: string(cmp.Or(s.Phase, "start")), Attempt: s.Attempt,
		Age: time.Since(u.Started).Seconds(), PID: s.PID, Locks: []string{},
	}
	if s.Holds != nil {
		v.Held = time.Since(s.HeldSince).Seconds()
	}
	for _, request := range s.Locks[:min(len(s.Locks), maxLocks)] {
		v.Locks = append(v.Locks, request.String())
	}
	if more := len(s.Locks) - maxLocks; more > 0 {
		v.Locks = append(v.Locks, fmt.Sprintf("and %d more", more))
	}
	return v
}

func incidents(from *live.Incidents) []incident {
	list := []incident{}
	for _, i := range from.Recent() {
		list = append(list, incident{i.Time, i.Unit, i.Site.String(), i.Attempt, string(i.Kind), i.SQLState, i.Table, i.Explanation})
	}
	return list
}
