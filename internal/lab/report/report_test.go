package report

import (
	"bytes"
	"strings"
	"testing"

	"github.com/iecdn/iecdn/internal/lab/stats"
)

func TestNamesStayTextInEveryForm(t *testing.T) {
	const name = "=<script>\x1b[2J"
	rows := []Row{{Name: name, X: 1, Cells: []stats.Estimate{{Mean: 1.2345, Margin: 0.5}}}}
	r := &Report{
		Title: name,
		Notes: []string{name},
		Tables: []Table{
			{Title: name, Columns: []string{name}, Rows: rows},
			{Y: name, LogY: true, Columns: []string{name}, Rows: rows},
		},
	}
	page, err := r.HTML()
	if err != nil || bytes.Contains(page, []byte("<script")) || bytes.Count(page, []byte("<svg")) != 2 ||
		bytes.Contains(page, []byte("NaN")) {
		t.Errorf("%v: %s", err, page)
	}
	if text := string(r.Text()); strings.Contains(text, "\x1b") || !strings.Contains(text, "1.23 ± 0.50") {
		t.Errorf("%q", text)
	}
	if text := string(r.CSV()); strings.Contains(text, ",=") || strings.Contains(text, "\n=") {
		t.Errorf("%q", text)
	}
}
