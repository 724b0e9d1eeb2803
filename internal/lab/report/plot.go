package report

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/nosd-router/nosd/lab"
)

// A Plot shows delivered traffic around a fault, in strips on one time axis.
type Plot struct {
	Title  string  `json:"title"`
	Strips []Strip `json:"strips"`
}

// A Strip is the traffic of one router, or of one kind.
type Strip struct {
	Name    string `json:"name"`
	Caption string `json:"caption"`
	// Steps are pairs of seconds from the fault and the share delivered from
	// then on. The last marks the end.
	Steps [][2]float64 `json:"steps"`
}

// Plot returns the section's plot of that title, which it adds if need be.
func (s *Section) Plot(title string) *Plot {
	for _, p := range s.Plots {
		if p.Title == title {
			return p
		}
	}
	s.Plots = append(s.Plots, &Plot{Title: title})
	return s.Plots[len(s.Plots)-1]
}

// Has reports whether the plot has a strip of that name.
func (p *Plot) Has(name string) bool {
	return slices.ContainsFunc(p.Strips, func(s Strip) bool { return s.Name == name })
}

// Add draws a stream's delivery from shortly before a fault.
func (p *Plot) Add(name, caption string, d lab.Delivery, fault time.Time) {
	const leadIn, points = time.Second, 600
	d = d.Since(fault.Add(-leadIn))
	coarse := d.Series(fault, 10*time.Millisecond)
	if len(coarse) == 0 {
		return
	}
	step := max((coarse[len(coarse)-1].At-coarse[0].At)/points, d.Round())
	strip := Strip{Name: name, Caption: caption}
	series := d.Series(fault, step)
	for i, point := range series {
		if i == 0 || i == len(series)-1 || point.Delivered != series[i-1].Delivered {
			strip.Steps = append(strip.Steps, [2]float64{point.At.Seconds(), point.Delivered})
		}
	}
	p.Strips = append(p.Strips, strip)
}

// End returns how long after the fault the longest strip ends.
func (p *Plot) End() time.Duration {
	_, end := p.span()
	return time.Duration(end * float64(time.Second))
}

func (p *Plot) span() (from, to float64) {
	for _, s := range p.Strips {
		from, to = min(from, s.Steps[0][0]), max(to, s.Steps[len(s.Steps)-1][0])
	}
	return from, to
}

// The layout of a plot, in pixels.
const (
	plotWidth   = 860
	plotLeft    = 52
	plotRight   = plotWidth - 20
	titleHeight = 34
	labelHeight = 28
	stripHeight = 54
	axisHeight  = 52
)

// SVG returns the plot as an image that stands alone.
func (p *Plot) SVG() string {
	from, to := p.span()
	to = max(to, from+0.001)
	x := func(seconds float64) float64 { return plotLeft + (seconds-from)/(to-from)*(plotRight-plotLeft) }
	bottom := titleHeight + len(p.Strips)*(labelHeight+stripHeight)

	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" role="img" font-family="system-ui,sans-serif" font-size="12" fill="#57606a">
<title>%[3]s</title>
<rect width="100%%" height="100%%" rx="6" fill="#fff"/>
<text x="%d" y="24" font-size="15" font-weight="600" fill="#1f2328">%[3]s</text>
`, plotWidth, bottom+axisHeight, html.EscapeString(p.Title), plotLeft)
	for i, s := range p.Strips {
		s.draw(&svg, float64(titleHeight+labelHeight+i*(labelHeight+stripHeight)), x)
	}
	step := tickStep(to - from)
	for tick := int(from / step); float64(tick)*step <= to; tick++ {
		at := float64(tick) * step
		fmt.Fprintf(&svg, `<path d="M%.1f %dv5" stroke="#57606a"/><text x="%.1[1]f" y="%[3]d" text-anchor="middle">%.4g</text>`+"\n",
			x(at), bottom, bottom+19, at)
	}
	fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="middle">seconds after the failure; delivered traffic in blue, lost traffic in red</text>`+"\n</svg>\n",
		(plotLeft+plotRight)/2, bottom+40)
	return svg.String()
}

func (s Strip) draw(svg *strings.Builder, top float64, x func(float64) float64) {
	left, right, bottom := x(s.Steps[0][0]), x(s.Steps[len(s.Steps)-1][0]), top+stripHeight
	fmt.Fprintf(svg, `<text x="%d" y="%.0f" font-size="13"><tspan font-weight="600" fill="#1f2328">%s</tspan><tspan dx="10">%s</tspan></text>`+"\n",
		plotLeft, top-7, html.EscapeString(s.Name), html.EscapeString(s.Caption))
	fmt.Fprintf(svg, `<g text-anchor="end"><text x="%d" y="%.0f">100%%</text><text x="%[1]d" y="%.0[3]f">0</text></g>`+"\n", plotLeft-6, top+10, bottom)
	fmt.Fprintf(svg, `<path fill="#e5534b" d="M%.1f %.0fH%.1fv%dH%.1[1]fz"/>`+"\n", left, top, right, stripHeight)
	fmt.Fprintf(svg, `<path fill="#b6d7f8" stroke="#b6d7f8" stroke-width=".5" d="M%.1f %.0f`, left, bottom)
	for _, step := range s.Steps {
		fmt.Fprintf(svg, "H%.1fV%.1f", x(step[0]), bottom-step[1]*stripHeight)
	}
	fmt.Fprintf(svg, `V%.0fz"/>`+"\n", bottom)
}

// tickStep returns 1, 2 or 5 times a power of ten, for at most ten ticks.
func tickStep(span float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(span/10)))
	for _, factor := range []float64{1, 2, 5} {
		if span/(unit*factor) <= 10 {
			return unit * factor
		}
	}
	return 10 * unit
}
