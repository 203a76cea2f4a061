package report

import (
	"cmp"
	"fmt"
	"html"
	"html/template"
	"math"
	"strings"
)

const (
	width, left, top = 680.0, 84.0, 36.0
	barColumns       = 3
)

// colour gives Okabe and Ito's colours, which most colour-blind readers can tell apart.
func colour(i int) string {
	return []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#888888"}[i%8]
}

type canvas struct{ strings.Builder }

func newCanvas(title string, height float64) *canvas {
	c := new(canvas)
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" font-family="sans-serif" `+
		`font-size="13" role="img">`, width, height)
	c.WriteString(`<rect width="100%" height="100%" fill="#fff"/>`)
	c.text(width/2, 20, `text-anchor="middle" font-weight="bold"`, title)
	return c
}

func (c *canvas) text(x, y float64, attributes, text string) {
	fmt.Fprintf(c, "<text x=\"%.1f\" y=\"%.1f\" %s>%s</text>\n", x, y, attributes, html.EscapeString(Plain(text)))
}

func (c *canvas) line(x1, y1, x2, y2 float64, stroke string) {
	fmt.Fprintf(c, `<path d="M%.1f %.1fL%.1f %.1f" stroke="%s"/>`, x1, y1, x2, y2, stroke)
}

// done vouches for the picture: all text in it was escaped.
func (c *canvas) done() template.HTML { return template.HTML(c.String() + "</svg>\n") }

// axis maps values to places between two ends.
type axis struct {
	least, most, from, to float64
	log                   bool
	ticks                 []float64
}

func newAxis(least, most, from, to float64, log bool) axis {
	a := axis{from: from, to: to, log: log && least > 0}
	if a.log {
		for power := math.Floor(math.Log10(least)); power <= math.Ceil(math.Log10(most)) || len(a.ticks) < 2; power++ {
			a.ticks = append(a.ticks, math.Pow(10, power))
		}
	} else {
		span := cmp.Or(most-least, 1)
		step := math.Pow(10, math.Floor(math.Log10(span/6)))
		for _, factor := range []float64{2, 2.5, 2} {
			if span/step > 7 {
				step *= factor
			}
		}
		for n := math.Floor(least/step + 1e-9); n <= math.Ceil(most/step-1e-9) || len(a.ticks) < 2; n++ {
			a.ticks = append(a.ticks, n*step)
		}
	}
	a.least = a.ticks[0]
	a.most = a.ticks[len(a.ticks)-1]
	return a
}

func (a axis) at(value float64) float64 {
	value = max(value, a.least)
	if a.log {
		return a.from + (a.to-a.from)*math.Log(value/a.least)/math.Log(a.most/a.least)
	}
	return a.from + (a.to-a.from)*(value-a.least)/(a.most-a.least)
}

func (c *canvas) horizontal(x axis, bottom float64, label string) {
	for _, tick := range x.ticks {
		c.line(x.at(tick), top, x.at(tick), bottom, "#e3e6ea")
		c.text(x.at(tick), bottom+17, `text-anchor="middle"`, fmt.Sprintf("%.6g", tick))
	}
	c.text((x.from+x.to)/2, bottom+38, `text-anchor="middle"`, label)
}

// Plots returns the table as SVG pictures.
func (t *Table) Plots() (plots []template.HTML) {
	if t.Y != "" {
		return append(plots, t.lines())
	}
	for column := range min(barColumns, len(t.Columns)) {
		plots = append(plots, t.bars(column))
	}
	return plots
}

func (t *Table) bars(column int) template.HTML {
	const rowHeight, names = 22, 190
	bottom := top + rowHeight*float64(len(t.Rows))
	most := 0.0
	for _, row := range t.Rows {
		most = max(most, row.Cells[column].Mean+row.Cells[column].Margin)
	}
	c := newCanvas(t.Title, bottom+50)
	x := newAxis(0, most, names, width-24, false)
	c.horizontal(x, bottom, t.Columns[column])
	for i, row := range t.Rows {
		y := top + rowHeight*(float64(i)+0.5)
		cell := row.Cells[column]
		c.text(names-8, y+4, `text-anchor="end"`, fmt.Sprintf("%.28s", row.Name))
		fmt.Fprintf(c, `<rect x="%d" y="%.1f" width="%.1f" height="14" fill="%s"/>`, names, y-7, x.at(cell.Mean)-names,
			colour(5))
		c.line(x.at(cell.Mean-cell.Margin), y, x.at(cell.Mean+cell.Margin), y, "#000")
	}
	return c.done()
}

func (t *Table) lines() template.HTML {
	const bottom, right = 320.0, width - 200
	least, most := math.Inf(1), math.Inf(-1)
	for _, row := range t.Rows {
		for _, cell := range row.Cells {
			least = min(least, cell.Mean)
			most = max(most, cell.Mean+cell.Margin)
		}
	}
	if !t.LogY {
		least, most = min(least, 0), max(most, 0)
	}
	c := newCanvas(t.Title, bottom+50)
	x := newAxis(t.Rows[0].X, t.Rows[len(t.Rows)-1].X, left, right, t.LogX)
	y := newAxis(least, most, bottom, top, t.LogY)
	c.horizontal(x, bottom, t.Label)
	for _, tick := range y.ticks {
		c.line(left, y.at(tick), right, y.at(tick), "#e3e6ea")
		c.text(left-6, y.at(tick)+4, `text-anchor="end"`, fmt.Sprintf("%.6g", tick))
	}
	c.text(-(top+bottom)/2, 16, `text-anchor="middle" transform="rotate(-90)"`, t.Y)
	for column, name := range t.Columns {
		points, stroke := "", colour(column)
		for _, row := range t.Rows {
			cell, at := row.Cells[column], x.at(row.X)
			points += fmt.Sprintf("%.1f,%.1f ", at, y.at(cell.Mean))
			c.line(at, y.at(cell.Mean-cell.Margin), at, y.at(cell.Mean+cell.Margin), stroke)
			fmt.Fprintf(c, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, at, y.at(cell.Mean), stroke)
		}
		key := top + 10 + 20*float64(column)
		for _, path := range []string{points, fmt.Sprintf("%g,%g %g,%g", right+14, key, right+40, key)} {
			fmt.Fprintf(c, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"/>`,
				path, stroke, []string{"none", "7 3", "2 2"}[column%3])
		}
		c.text(right+45, key+4, "", name)
	}
	return c.done()
}
