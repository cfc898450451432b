package main

// scenarioTitles says in plain words what each scenario is. The names are for the flag.
var scenarioTitles = map[string]string{
	"jam/stuck-row":           "One stuck row",
	"jam/1000-stuck-rows":     "1,000 stuck rows",
	"jam/locked-table":        "A locked table",
	"jam/hot-row":             "One hot row",
	"transfer-10000/loopback": "Transfers among 10,000 rows, local server",
	"transfer-10000/1ms":      "Transfers among 10,000 rows, server 1 ms away",
	"transfer-10000/fsync":    "Transfers among 10,000 rows, local server with fsync",
	"transfer-4/loopback":     "Transfers among 4 hot rows, local server",
	"transfer-4/1ms":          "Transfers among 4 hot rows, server 1 ms away",
	"order/loopback":          "Orders of 5 to 15 items, local server",
	"order/1ms":               "Orders of 5 to 15 items, server 1 ms away",
	"composed/1ms":            "A unit of three parts, server 1 ms away",
	"lines/loopback":          "Lines on and off, with no contention",
	"zipf/one-pool":           "A few popular rows, one pool",
	"zipf/two-pools":          "A few popular rows, two pools",
	"crowd":                   "16 clients and 1,000",
	"retry/short":             "One versioned row, short runs",
	"retry/sustained":         "One versioned row, a long run",
	keysScenario:              "Many keys in one unit",
	waitingScenario:           "Many units in line",
}

func (s scenario) heading() string { return scenarioTitles[s.name] }
