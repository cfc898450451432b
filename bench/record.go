package main

import (
	"encoding/json"
	"fmt"
	"os"
)

// A record is a run's raw results, as -save writes them and -load reads them. It holds no wording,
// so the pages can be reworded without measuring again.
type record struct {
	Setup         setup
	Results       map[string]recordedResult // by the keys of findings.results
	Keys, Waiting []recordedSize
}

type recordedResult struct {
	Rounds                  []recordedRound
	RoundTrips, Allocations float64
	Commits, Deadlocks      int
}

type recordedRound struct {
	Throughput        float64
	Millis, Attempts  []float64
	Commits, Failures int
}

type recordedSize struct {
	Size                    int
	Millis, Megabytes, Left []float64
}

// results names each series of runs.
func (f findings) results() map[string]*result {
	all := map[string]*result{}
	for _, o := range f.outcomes {
		for _, r := range o.results {
			all[o.name+" "+r.name] = r
		}
	}
	for _, o := range f.jams {
		for _, r := range o.results {
			for part, series := range map[string]*result{"alone": &r.alone, "beside": &r.beside, "jammed": &r.jammed, "hot-alone": &r.hotAlone} {
				all[o.name+" "+r.name+" "+part] = series
			}
		}
	}
	return all
}

func save(path string, f findings) error {
	rec := record{Setup: f.setup, Results: map[string]recordedResult{}}
	for key, r := range f.results() {
		saved := recordedResult{nil, r.cost.roundTrips, r.cost.allocations, r.commits, r.deadlocks}
		for _, s := range r.samples {
			saved.Rounds = append(saved.Rounds, recordedRound{s.throughput, s.millis, s.attempts, s.commits, s.failures})
		}
		rec.Results[key] = saved
	}
	for _, run := range f.keys {
		rec.Keys = append(rec.Keys, recordedSize{len(run.keys), run.millis, run.megabytes, nil})
	}
	for _, run := range f.waiting {
		rec.Waiting = append(rec.Waiting, recordedSize{run.units, run.millis, run.megabytes, run.left})
	}
	content, err := json.Marshal(rec)
	if err != nil {
		return err
	}
	return os.WriteFile(path, content, 0o644)
}

// restore reads what save wrote.
func restore(path string) (findings, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return findings{}, err
	}
	var rec record
	if err := json.Unmarshal(content, &rec); err != nil {
		return findings{}, fmt.Errorf("%s was not written by -save: %w", path, err)
	}
	f, err := blankFindings(rec.Setup)
	if err != nil {
		return f, fmt.Errorf("%s: %w", path, err)
	}
	for key, r := range f.results() {
		saved := rec.Results[key]
		if len(saved.Rounds) == 0 {
			return f, fmt.Errorf("%s has no result for %q: measure again with -save", path, key)
		}
		r.cost, r.commits, r.deadlocks = cost{saved.RoundTrips, saved.Allocations}, saved.Commits, saved.Deadlocks
		for _, s := range saved.Rounds {
			r.samples = append(r.samples, sample{throughput: s.Throughput, millis: s.Millis, attempts: s.Attempts, commits: s.Commits, failures: s.Failures})
		}
	}
	for _, s := range rec.Keys {
		f.keys = append(f.keys, &keyRun{keys: make([]int64, s.Size), millis: s.Millis, megabytes: s.Megabytes})
	}
	for _, s := range rec.Waiting {
		f.waiting = append(f.waiting, &waitRun{s.Size, s.Millis, s.Megabytes, s.Left})
	}
	return f, nil
}

// blankFindings has an empty result for each contender that a run's patterns select.
func blankFindings(s setup) (findings, error) {
	f, chosen := findings{setup: s}, options{scenarioPattern: s.Scenarios, contenderPattern: s.Contenders}
	if err := chosen.choose(); err != nil {
		return f, err
	}
	for _, j := range chosen.jams {
		o := jamOutcome{jam: j}
		for _, c := range j.contenders {
			o.results = append(o.results, &jamResult{contender: c})
		}
		f.jams = append(f.jams, o)
	}
	for _, s := range chosen.scenarios {
		o := outcome{scenario: s}
		for _, c := range s.contenders {
			o.results = append(o.results, &result{contender: c})
		}
		f.outcomes = append(f.outcomes, o)
	}
	return f, nil
}
