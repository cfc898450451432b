package explore

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

const (
	tableWidth     = 100
	narrowestCell  = 26
	longestText    = 240
	mostStepsShown = 60

	// unitSettings marks the long statement that follows the BEGIN of every unit.
	unitSettings = `|| ' uow:' ||`
)

// renderSchedule draws the steps with a column for each actor that took part.
func renderSchedule(names []string, steps []step) string {
	var cast actorSet
	width := narrowestCell
	for _, s := range steps {
		cast = cast.with(s.actor)
		for _, e := range s.events {
			width = max(width, len(" "+at(e.site)), len(printable(names[e.actor])))
		}
	}
	if cast == 0 {
		return ""
	}
	width = max(width, tableWidth/max(2, cast.count())-3)
	var b strings.Builder
	row := func(label string, cell func(actor int) string) {
		line := fmt.Sprintf("%4s", label)
		for actor := range names {
			if cast.has(actor) {
				line += fmt.Sprintf(" | %-*s", width, cell(actor))
			}
		}
		b.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	row("step", func(actor int) string { return printable(names[actor]) })
	row("----", func(int) string { return strings.Repeat("-", width) })

	for i, s := range steps {
		if hidden := len(steps) - mostStepsShown; hidden > 0 && i >= mostStepsShown/2 && i < mostStepsShown/2+hidden {
			if i == mostStepsShown/2 {
				fmt.Fprintf(&b, "     (%d steps left out)\n", hidden)
			}
			continue
		}
		label := strconv.Itoa(i + 1)
		for j, e := range s.events {
			lines := wrap(e.describe(names), width)
			if e.site != "" && (j+1 == len(s.events) || s.events[j+1].site != e.site || s.events[j+1].kind != e.kind) {
				lines = append(lines, " "+at(e.site))
			}
			for _, line := range lines {
				row(label, func(actor int) string {
					if actor != e.actor {
						return ""
					}
					return line
				})
				label = ""
			}
		}
	}
	fmt.Fprintf(&b, "\nTo run only this schedule, set Replay: %q", formatToken(steps, names))
	return b.String()
}

// renderStep gives a step in one line.
func renderStep(names []string, s step) string {
	var parts []string
	for _, e := range s.events {
		part := e.describe(names) + at(e.site)
		if e.actor != s.actor {
			part = printable(names[e.actor]) + " " + part
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, "; ")
}

func (e event) describe(names []string) string {
	text := shorten(printable(e.text))
	switch {
	case e.kind == sent && strings.Contains(e.text, unitSettings):
		return "(the unit's settings)"
	case e.kind == sent:
		return text
	case e.kind == rejected:
		return "=> error: " + text
	case e.kind == waits:
		return "=> waits for " + printable(strings.Join(e.blockers.names(names), " and "))
	case e.kind == resumes:
		return "=> goes on"
	case e.kind == acquires:
		return "=> asks for a second connection"
	case text == "":
		return "=> returns nil"
	default:
		return "=> returns " + text
	}
}

func at(site string) string {
	if site == "" {
		return ""
	}
	return " at " + printable(site)
}

// printable puts text on one line, and escapes what a terminal would act on.
func printable(text string) string {
	var b strings.Builder
	for _, r := range strings.Join(strings.Fields(text), " ") {
		if unicode.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// shorten keeps both ends of a long text: a statement's locking clause comes last.
func shorten(text string) string {
	runes := []rune(text)
	if len(runes) <= longestText {
		return text
	}
	return string(runes[:longestText*2/3]) + " ... " + string(runes[len(runes)-longestText/4:])
}

// wrap breaks text at spaces where it can, and indents the lines after the first.
func wrap(text string, width int) (lines []string) {
	const indent = "  "
	rest := []rune(text)
	for len(rest) > width {
		cut := width
		for i := width; i > width/3; i-- {
			if rest[i] == ' ' {
				cut = i
				break
			}
		}
		lines = append(lines, string(rest[:cut]))
		rest = []rune(indent + strings.TrimLeft(string(rest[cut:]), " "))
	}
	return append(lines, string(rest))
}
