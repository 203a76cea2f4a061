//go:build linux

package main

import (
	"errors"
	"os"
	"strconv"
	"strings"

	"github.com/iecdn/iecdn/internal/base/textfile"
	figures "github.com/iecdn/iecdn/internal/lab/report"
	"github.com/iecdn/iecdn/internal/lab/stats"
)

// plot draws the first Markdown table of a page as bars: its first column names them, and its second has the ratios.
func plot(page string) error {
	text, err := textfile.Read(page, 1<<20)
	if err != nil {
		return err
	}
	_, text, _ = strings.Cut(text, "--- |\n")
	text, _, _ = strings.Cut(text, "\n\n")
	table := figures.Table{Title: "IECDN beside its peers", Columns: []string{"ratio; at 1 they are level"}}
	for line := range strings.Lines(text) {
		cells := strings.Split(line, "|")
		if len(cells) < 3 {
			return errors.New(page + " has no table of ratios")
		}
		ratio, err := strconv.ParseFloat(strings.TrimSpace(cells[2]), 64)
		if err != nil {
			return err
		}
		row := figures.Row{Name: strings.TrimSpace(cells[1]), Cells: []stats.Estimate{{Mean: ratio}}}
		table.Rows = append(table.Rows, row)
	}
	_, err = os.Stdout.WriteString(string(table.Plots()[0]))
	return err
}
