// Package report shows the results of experiments: on a terminal, as CSV or
// JSON, and as one HTML file with plots. It knows nothing of what they mean.
package report

import (
	"bytes"
	_ "embed"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"html/template"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/iecdn/iecdn/internal/lab/stats"
)

// Report is one experiment.
type Report struct {
	// Version is that of the JSON form.
	Version int      `json:"version"`
	Title   string   `json:"title"`
	Notes   []string `json:"notes"`
	Claims  []Claim  `json:"claims,omitempty"`
	Tables  []Table  `json:"tables"`
}

// Claim is a published figure beside ours.
type Claim struct {
	What      string `json:"what"`
	Published string `json:"published"`
	Ours      string `json:"ours"`
}

// Table has estimates for some rows. With a Y it is plotted as one line for
// each column, over the rows' X. Else its first columns are plotted as bars.
type Table struct {
	Title string `json:"title"`
	// Label says what the rows are, and Y what the cells are, each with its unit.
	Label   string   `json:"label"`
	Y       string   `json:"y,omitempty"`
	LogX    bool     `json:"-"`
	LogY    bool     `json:"-"`
	Columns []string `json:"columns"`
	Rows    []Row    `json:"rows"`
}

// Row has a cell for each column.
type Row struct {
	Name  string           `json:"name"`
	X     float64          `json:"x,omitempty"`
	Cells []stats.Estimate `json:"cells"`
	// Warning says why the figures must be read with care.
	Warning string `json:"warning,omitempty"`
}

const warningMark = " (!)"

// Warnings explain the rows that Grid marks.
func (t *Table) Warnings() (warnings []string) {
	for _, row := range t.Rows {
		if row.Warning != "" {
			warnings = append(warnings, warningMark[1:]+" "+row.Warning)
		}
	}
	return warnings
}

// Grid returns the table as text, with its heading first.
func (t *Table) Grid() [][]string {
	grid := [][]string{append([]string{t.Label}, t.Columns...)}
	for _, row := range t.Rows {
		line := []string{row.Name}
		if row.Warning != "" {
			line[0] += warningMark
		}
		for _, cell := range row.Cells {
			line = append(line, cell.String())
		}
		grid = append(grid, line)
	}
	return grid
}

// terminalColumns is how many columns of figures fit side by side.
const terminalColumns = 6

// Plain keeps a name from a user's file from steering a terminal.
func Plain(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

// Text is the report for a terminal.
func (r *Report) Text() []byte {
	var b bytes.Buffer
	w := tabwriter.NewWriter(&b, 0, 0, 3, ' ', 0)
	line := func(cells ...string) {
		for i := range cells {
			cells[i] = Plain(cells[i])
		}
		_, _ = fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	line(r.Title)
	for _, note := range r.Notes {
		line("  " + note)
	}
	for _, t := range r.Tables {
		line()
		line(strings.TrimSuffix(t.Title+": "+t.Y, ": "))
		for from := 1; from <= len(t.Columns); from += terminalColumns {
			line()
			for _, row := range t.Grid() {
				line(append([]string{row[0]}, row[from:min(len(row), from+terminalColumns)]...)...)
			}
		}
		for _, warning := range t.Warnings() {
			line()
			line(warning)
		}
	}
	if len(r.Claims) > 0 {
		line()
		line("claim", "published", "ours")
	}
	for _, c := range r.Claims {
		line(c.What, c.Published, c.Ours)
	}
	_ = w.Flush() // into memory
	return b.Bytes()
}

// CSV has one line for each cell.
func (r *Report) CSV() []byte {
	var b bytes.Buffer
	lines := [][]string{{"table", "row", "column", "mean", "margin"}}
	for _, t := range r.Tables {
		for _, row := range t.Rows {
			for i, cell := range row.Cells {
				lines = append(lines, []string{
					inert(t.Title), inert(row.Name), inert(t.Columns[i]),
					fmt.Sprintf("%.6g", cell.Mean), fmt.Sprintf("%.6g", cell.Margin),
				})
			}
			if row.Warning != "" {
				lines = append(lines, []string{inert(t.Title), inert(row.Name), inert(row.Warning), "1", "0"})
			}
		}
	}
	_ = csv.NewWriter(&b).WriteAll(lines) // into memory
	return b.Bytes()
}

// inert keeps a spreadsheet from taking text for a formula.
func inert(text string) string {
	if strings.IndexAny(text, "=+-@\t\r") == 0 {
		return "'" + text
	}
	return text
}

// JSON is the whole report.
func (r *Report) JSON() ([]byte, error) {
	versioned := *r
	versioned.Version = 1
	b, err := json.MarshalIndent(versioned, "", " ")
	return append(b, '\n'), err
}

//go:embed report.html
var page string

// HTML needs no other file.
func (r *Report) HTML() ([]byte, error) {
	var b bytes.Buffer
	err := template.Must(template.New("").Parse(page)).Execute(&b, r)
	return b.Bytes(), err
}
