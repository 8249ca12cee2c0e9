package report

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestValues(t *testing.T) {
	for want, v := range map[string]Value{
		"0": Over(), "40000": Over(40000), "1235": Over(1234.56), "0.0123": Over(0.01234), "-1.50": Over(-1.5),
		"2 ± 1": Over(1, 2, 3), "0.100": Over(0.1, 0.1, 0.1), "1.55 ± 0.071": Over(1.5, 1.6),
	} {
		if v.String() != want {
			t.Errorf("got %s, want %s", v, want)
		}
	}
}

func TestAReportShowsEachFigureAsPlotAndTable(t *testing.T) {
	f := Figure{Name: "f", Title: "a < b & c", XLabel: "x", LogX: true, LogY: true}
	f.Add("ours", 0, Over(5))
	f.Add("ours", 10, Over(1, 2, 3))
	f.AddReference("a|b", 20, 4)
	dir := filepath.Join(t.TempDir(), "new")
	path, err := (&Report{Title: "T", Method: Code("x`\n<y>"), Figures: []Figure{f}}).Write(dir)
	if err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(path)
	for _, want := range []string{"`x'\\n<y>`", "(f.svg)", "| x | ours | a\\|b |\n|---|---|---|\n| 0 | 5 |  |\n| 10 | 2 ± 1 |  |\n| 20 |  | 4 |\n"} {
		if !strings.Contains(string(text), want) {
			t.Errorf("%q is not in:\n%s", want, text)
		}
	}
	svg, _ := os.ReadFile(filepath.Join(dir, "f.svg"))
	var picture struct {
		Text []string `xml:"g>text"`
	}
	if err := xml.Unmarshal(svg, &picture); err != nil || len(picture.Text) == 0 || picture.Text[0] != f.Title {
		t.Errorf("the plot has %q: %v", picture.Text, err)
	}
}

func TestAnEmptyFigureIsAnError(t *testing.T) {
	if _, err := (&Report{Figures: []Figure{{Name: "f"}}}).Write(t.TempDir()); err == nil {
		t.Error("it was drawn")
	}
}
