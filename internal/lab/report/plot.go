package report

import (
	"bytes"
	"errors"
	"image/color"
	"math"
	"os"
	"regexp"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

const (
	plotWidth, plotHeight = 330, 240
	// maxMarked is the most points of a line that get a mark each.
	maxMarked = 16
)

// palette is Okabe and Ito's, which stays distinct for the colour-blind.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255}, {140, 140, 140, 255},
}

var marks = []draw.GlyphDrawer{draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.CrossGlyph{}, draw.RingGlyph{}}

// longFraction matches the digits of a coordinate that no screen can show.
var longFraction = regexp.MustCompile(`([ML,]-?\d+\.\d)\d+`)

func (f *Figure) draw(path string) error {
	p := f.frame()
	legend := plot.NewLegend()
	legend.Top, legend.Left, legend.TextStyle.Font, legend.Padding = true, true, sans(9), 3
	for i, s := range f.Series {
		if err := f.drawSeries(p, &legend, i, s); err != nil {
			return err
		}
	}
	if p.X.Min > p.X.Max {
		return errors.New("it has no points")
	}
	fit(&p.X, f.LogX, false)
	fit(&p.Y, f.LogY, true)

	// The legend stands beside the plot, where it can hide no line. A viewer's font may be wider.
	legendWidth := legend.Rectangle(draw.Canvas{}).Size().X*1.15 + 16
	image := vgsvg.New(plotWidth+legendWidth, plotHeight)
	canvas := draw.New(image)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	p.Draw(draw.Crop(canvas, 4, -legendWidth, 4, -4))
	legend.Draw(draw.Crop(canvas, plotWidth+10, 0, 0, -26))
	var svg bytes.Buffer
	if _, err := image.WriteTo(&svg); err != nil {
		return err
	}
	compact := longFraction.ReplaceAll(svg.Bytes(), []byte("$1"))
	return os.WriteFile(path, bytes.ReplaceAll(compact, []byte("Liberation Sans"), []byte("Liberation Sans,Arial,sans-serif")), 0o644)
}

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

func (f *Figure) frame() *plot.Plot {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = f.Title, f.XLabel, f.YLabel
	p.Title.TextStyle.Font, p.Title.Padding = sans(11), 8
	for _, axis := range [...]*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font = sans(10), sans(9)
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 230}, color.Gray{Y: 230}
	p.Add(grid)
	return p
}

func (f *Figure) drawSeries(p *plot.Plot, legend *plot.Legend, i int, s Series) error {
	var points struct {
		plotter.XYs
		plotter.YErrors
	}
	spread := false
	for _, point := range s.Points {
		if f.LogX && point.X <= 0 || f.LogY && point.Mean <= 0 {
			continue // the table still has it
		}
		points.XYs = append(points.XYs, plotter.XY{X: point.X, Y: point.Mean})
		points.YErrors = append(points.YErrors, struct{ Low, High float64 }{min(point.Spread, 0.9*math.Abs(point.Mean)), point.Spread})
		spread = spread || point.Spread > 0
	}
	line, dots, err := plotter.NewLinePoints(points)
	if err != nil || len(points.XYs) == 0 {
		return err
	}
	shade := palette[i%len(palette)]
	line.Color, line.Width, dots.Color, dots.Shape, dots.Radius = shade, 1.4, shade, marks[i%len(marks)], 2.2
	if s.Reference {
		line.Width, line.Dashes = 1, []vg.Length{4, 3}
	}
	p.Add(line)
	if len(points.XYs) > maxMarked || s.Reference && len(points.XYs) > 1 {
		legend.Add(s.Name, line)
	} else {
		p.Add(dots)
		legend.Add(s.Name, line, dots)
	}
	if !spread || len(points.XYs) > maxMarked {
		return nil
	}
	bars, err := plotter.NewYErrorBars(points)
	if err == nil {
		bars.Color, bars.CapWidth = shade, 4
		p.Add(struct { // without their glyph boxes, which squeeze a logarithmic axis
			plot.Plotter
			plot.DataRanger
		}{bars, bars})
	}
	return err
}

// fit sets an axis' scale. A linear one for values starts at zero, so that differences look their size.
func fit(axis *plot.Axis, logarithmic, fromZero bool) {
	switch axis.Tick.Marker = plot.TickerFunc(linearTicks); {
	case logarithmic:
		axis.Min, axis.Max = axis.Min/1.1, axis.Max*1.1
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.TickerFunc(logTicks)
	case fromZero:
		axis.Min, axis.Max = min(axis.Min, 0), axis.Max*1.05
	}
}

// roundSteps are the mantissas of the values that get a tick.
var roundSteps = [...]float64{1, 2, 5, 10}

func tick(value float64) plot.Tick {
	return plot.Tick{Value: value, Label: strconv.FormatFloat(value, 'f', -1, 32)}
}

func linearTicks(low, high float64) (ticks []plot.Tick) {
	const most = 7
	if high <= low {
		return []plot.Tick{tick(low)}
	}
	step := math.Pow(10, math.Floor(math.Log10((high-low)/most)))
	step *= roundSteps[slices.IndexFunc(roundSteps[:], func(round float64) bool { return round == 10 || round*step*most >= high-low })]
	for i := int64(math.Ceil(low / step)); float64(i)*step <= high; i++ {
		ticks = append(ticks, tick(float64(i)*step))
	}
	return ticks
}

func logTicks(low, high float64) (ticks []plot.Tick) {
	if high < 4*low {
		return linearTicks(low, high)
	}
	rounds := roundSteps[:3]
	if high > 1000*low {
		rounds = rounds[:1]
	}
	for power := math.Floor(math.Log10(low)); power <= math.Log10(high); power++ {
		for _, round := range rounds {
			if value := round * math.Pow(10, power); value >= low && value <= high {
				ticks = append(ticks, tick(value))
			}
		}
	}
	return ticks
}
