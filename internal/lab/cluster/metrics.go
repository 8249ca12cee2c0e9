package cluster

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

// Metrics holds samples under keys like `name` and `name{a="x",b="y"}`, with
// the labels in alphabetical order. A histogram appears as its _sum, _count
// and _bucket series.
type Metrics map[string]float64

func parseMetrics(r io.Reader) (Metrics, error) {
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(r)
	if err != nil {
		return nil, err
	}
	samples, err := expfmt.ExtractSamples(&expfmt.DecodeOptions{}, slices.Collect(maps.Values(families))...)
	if err != nil {
		return nil, err
	}
	metrics := make(Metrics, len(samples))
	for _, sample := range samples {
		metrics[seriesKey(sample.Metric)] = float64(sample.Value)
	}
	return metrics, nil
}

func seriesKey(series model.Metric) string {
	var labels []string
	for _, label := range slices.Sorted(maps.Keys(series)) {
		if label != model.MetricNameLabel {
			labels = append(labels, fmt.Sprintf("%s=%q", label, series[label]))
		}
	}
	name := string(series[model.MetricNameLabel])
	if len(labels) == 0 {
		return name
	}
	return name + "{" + strings.Join(labels, ",") + "}"
}

// Sum adds up the series of name that have all the labels, each written like
// `role="replica"`.
func (m Metrics) Sum(name string, labels ...string) float64 {
	sum := 0.0
	for key, value := range m {
		if _, ok := match(key, name, labels); ok {
			sum += value
		}
	}
	return sum
}

// By is Sum for each value of the label by.
func (m Metrics) By(by, name string, labels ...string) map[string]float64 {
	sums := map[string]float64{}
	for key, value := range m {
		have, ok := match(key, name, labels)
		if _, rest, found := strings.Cut(have, ","+by+`="`); ok && found {
			group, _, _ := strings.Cut(rest, `"`)
			sums[group] += value
		}
	}
	return sums
}

// match also returns the key's labels, each after a comma.
func match(key, name string, labels []string) (have string, ok bool) {
	keyName, have, _ := strings.Cut(key, "{")
	if keyName != name {
		return "", false
	}
	have = "," + have
	for _, label := range labels {
		if !strings.Contains(have, ","+label) {
			return "", false
		}
	}
	return have, true
}

// Since returns how much each counter has grown since an earlier scrape. One
// that fell is taken to have restarted from zero, so gauges come out meaningless.
func (m Metrics) Since(earlier Metrics) Metrics {
	grown := make(Metrics, len(m))
	for key, value := range m {
		if value >= earlier[key] {
			value -= earlier[key]
		}
		grown[key] = value
	}
	return grown
}

func (m Metrics) add(other Metrics) {
	for key, value := range other {
		m[key] += value
	}
}
