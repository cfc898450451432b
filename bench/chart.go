package main

import (
	"fmt"
	"html"
	"strings"
)

const (
	panelWidth, labelWidth, barWidth = 480, 180, 225
	lineHeight, panelHead, chartHead = 18, 72, 88
	margin                           = 16
)

var sideColours = map[side]string{ours: "#1f6fb2", peer: "#d98a2b", limit: "#b4bac1"}

// chart draws a panel of bars for each contest, two abreast, each to its own scale.
func chart(contests []outcome) string {
	panelHeight := panelHead
	for _, o := range contests {
		panelHeight = max(panelHeight, panelHead+lineHeight*len(o.results))
	}
	width, height := 2*panelWidth+2*margin, chartHead+(len(contests)+1)/2*panelHeight

	var c canvas
	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12">`+"\n", width, height)
	c.rect(0, 0, float64(width), float64(height), "#ffffff")
	c.text(margin, 24, `font-size="15" font-weight="bold"`, "Commits a second: longer is better")
	c.text(margin, 44, `font-size="13"`, "Each panel has its own scale, so compare bars only within a panel. A bar is the median; its line spans the rounds.")
	for s, name := range []string{ours: "pguow", peer: "peers", limit: "hand-written pgx batches, with no timeouts, guard or retries"} {
		x := float64(margin + 90*s)
		c.rect(x, 56, 12, 12, sideColours[side(s)])
		c.text(x+18, 66, "", name)
	}
	for i, o := range contests {
		c.panel(float64(margin+i%2*panelWidth), float64(chartHead+i/2*panelHeight), o)
	}
	return c.String() + "</svg>\n"
}

type canvas struct{ strings.Builder }

func (c *canvas) panel(left, top float64, o outcome) {
	c.text(left, top+16, `font-size="13" font-weight="bold"`, o.heading())
	most := 1.0
	for _, r := range o.results {
		most = max(most, r.throughput().high)
	}
	axis, scale := left+labelWidth, barWidth/most
	bottom := top + 26 + float64(len(o.results)*lineHeight)
	for tick, step := 0.0, tickStep(most); tick <= most; tick += step {
		c.rect(axis+tick*scale, bottom, 1, 4, "#1b1f24")
		c.text(axis+tick*scale, bottom+16, `text-anchor="middle" font-size="11"`, fixed(tick, 0))
	}
	c.rect(axis, bottom, barWidth, 1, "#1b1f24")
	for i, r := range o.results {
		y, s := top+26+float64(i*lineHeight), r.throughput()
		c.text(axis-6, y+11, `text-anchor="end"`, r.title)
		c.rect(axis, y, s.median*scale, 14, sideColours[r.side])
		c.rect(axis+s.low*scale, y+6.5, (s.high-s.low)*scale, 1, "#1b1f24")
		c.text(axis+s.high*scale+6, y+11, "", fixed(s.median, 0))
	}
}

// tickStep returns a round step that marks an axis up to most at no more than five places.
func tickStep(most float64) float64 {
	for power := 1.0; ; power *= 10 {
		for _, step := range []float64{power, 2 * power, 5 * power} {
			if most < 5*step {
				return step
			}
		}
	}
}

func (c *canvas) rect(x, y, width, height float64, fill string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, width, height, fill)
}

func (c *canvas) text(x, y float64, attributes, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" fill="#1b1f24" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(text))
}
