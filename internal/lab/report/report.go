// Package report writes an experiment's results as Markdown tables and SVG plots.
package report

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Report is one experiment's folder.
type Report struct {
	Title   string   `json:"title"`
	Method  string   `json:"method"`
	Figures []Figure `json:"figures"`
	Tables  []Table  `json:"tables"`
}

// Figure returns the one of that name, or an empty one.
func (r *Report) Figure(name string) *Figure {
	if i := slices.IndexFunc(r.Figures, func(f Figure) bool { return f.Name == name }); i >= 0 {
		return &r.Figures[i]
	}
	return &Figure{}
}

// Figure is a plot, which the report also shows as a table.
type Figure struct {
	// Name is its file's, without the extension.
	Name   string   `json:"name"`
	Title  string   `json:"title"`
	Note   string   `json:"note,omitempty"`
	XLabel string   `json:"x_label"`
	YLabel string   `json:"y_label"`
	LogX   bool     `json:"log_x,omitempty"`
	LogY   bool     `json:"log_y,omitempty"`
	Series []Series `json:"series"`
}

// Series is one line of a figure.
type Series struct {
	Name string `json:"name"`
	// Reference marks what was not measured here: a formula, or a paper's figures. It is drawn dashed.
	Reference bool    `json:"reference,omitempty"`
	Points    []Point `json:"points"`
}

// Point is a measurement at X.
type Point struct {
	X float64 `json:"x"`
	Value
}

// Value is a mean, with the standard deviation of the runs behind it.
type Value struct {
	Mean   float64 `json:"mean"`
	Spread float64 `json:"spread,omitempty"`
}

// Over summarises runs.
func Over(samples ...float64) (v Value) {
	for _, sample := range samples {
		v.Mean += sample / float64(len(samples))
	}
	if len(samples) > 1 && slices.Min(samples) != slices.Max(samples) {
		for _, sample := range samples {
			v.Spread += (sample - v.Mean) * (sample - v.Mean) / float64(len(samples)-1)
		}
	}
	v.Spread = math.Sqrt(v.Spread)
	return v
}

func (v Value) String() string {
	if v.Spread == 0 {
		return Number(v.Mean)
	}
	return Number(v.Mean) + " ± " + significant(v.Spread, 2)
}

// Number writes three significant digits, and all of a larger whole part.
func Number(x float64) string { return significant(x, 3) }

func significant(x float64, digits int) string {
	if x == math.Trunc(x) || math.IsNaN(x) {
		return strconv.FormatFloat(x, 'f', 0, 64)
	}
	return strconv.FormatFloat(x, 'f', max(digits-1-int(math.Floor(math.Log10(math.Abs(x)))), 0), 64)
}

// Add appends a measured point to the series of that name, which it starts if need be.
func (f *Figure) Add(series string, x float64, v Value) { f.add(series, false, Point{x, v}) }

// AddReference is Add for a formula's or a paper's value.
func (f *Figure) AddReference(series string, x, y float64) { f.add(series, true, Point{x, Over(y)}) }

func (f *Figure) add(name string, reference bool, p Point) {
	i := slices.IndexFunc(f.Series, func(s Series) bool { return s.Name == name })
	if i < 0 {
		i, f.Series = len(f.Series), append(f.Series, Series{Name: name, Reference: reference})
	}
	f.Series[i].Points = append(f.Series[i].Points, p)
}

// At returns a series' value at x, if it has one.
func (f *Figure) At(series string, x float64) (Value, bool) {
	for _, s := range f.Series {
		if i := slices.IndexFunc(s.Points, func(p Point) bool { return p.X == x }); s.Name == series && i >= 0 {
			return s.Points[i].Value, true
		}
	}
	return Value{}, false
}

// Table is results that need no plot. Its first row is the head.
type Table struct {
	Title string     `json:"title"`
	Note  string     `json:"note,omitempty"`
	Rows  [][]string `json:"rows"`
}

// Add appends a row.
func (t *Table) Add(cells ...string) { t.Rows = append(t.Rows, cells) }

// rows lays a figure out with a column for each series.
func (f *Figure) rows() [][]string {
	head := []string{f.XLabel}
	var xs []float64
	for _, s := range f.Series {
		head = append(head, s.Name)
		for _, p := range s.Points {
			xs = append(xs, p.X)
		}
	}
	slices.Sort(xs)
	rows := [][]string{head}
	for _, x := range slices.Compact(xs) {
		row := []string{Number(x)}
		for _, s := range f.Series {
			cell := ""
			if v, ok := f.At(s.Name, x); ok {
				cell = v.String()
			}
			row = append(row, cell)
		}
		rows = append(rows, row)
	}
	return rows
}

// Write puts README.md and a plot for each figure in dir, and returns the former's path.
func (r *Report) Write(dir string) (string, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	text := fmt.Sprintf("# %s\n\n%s\n", r.Title, r.Method)
	for _, f := range r.Figures {
		if err := f.draw(filepath.Join(dir, f.Name+".svg")); err != nil {
			return "", fmt.Errorf("plot %s: %w", f.Name, err)
		}
		text += section(f.Title, strings.TrimSpace(fmt.Sprintf("%s\n\n![%s](%s.svg)", f.Note, f.YLabel, f.Name)), f.rows())
	}
	for _, t := range r.Tables {
		text += section(t.Title, t.Note, t.Rows)
	}
	path := filepath.Join(dir, "README.md")
	return path, os.WriteFile(path, []byte(text), 0o644)
}

func section(title, note string, rows [][]string) string {
	var text strings.Builder
	text.WriteString("\n## " + title + "\n\n")
	if note != "" {
		text.WriteString(note + "\n\n")
	}
	for i, row := range rows {
		for _, cell := range row {
			text.WriteString("| " + strings.ReplaceAll(cell, "|", `\|`) + " ")
		}
		text.WriteString("|\n")
		if i == 0 {
			text.WriteString(strings.Repeat("|---", len(row)) + "|\n")
		}
	}
	return text.String()
}

// Code quotes users' text, such as a file's name, so that Markdown shows it as it is.
func Code(text string) string {
	return "`" + strings.ReplaceAll(strings.Trim(strconv.Quote(text), `"`), "`", "'") + "`"
}
