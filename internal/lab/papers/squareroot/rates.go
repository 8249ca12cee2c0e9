package squareroot

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/pcache/pcache/internal/lab/trace"
)

// rates is each item's fraction of all queries, the most popular first.
type rates []float64

func zipf(items int, skew float64) rates {
	q := make(rates, items)
	for i := range q {
		q[i] = math.Pow(float64(i+1), -skew)
	}
	return normalised(q)
}

// mostRequested returns the rates of a trace's top items, or of all if it has fewer.
func mostRequested(t *trace.Trace, items int) rates {
	counts := t.Counts()
	slices.Sort(counts)
	slices.Reverse(counts)
	var q rates
	for _, count := range counts[:min(items, len(counts))] {
		q = append(q, float64(count))
	}
	return normalised(q)
}

// queries returns a source of independent queries.
func (q rates) queries(random *rand.Rand) func() int {
	cumulative := slices.Clone(q)
	for i := 1; i < len(q); i++ {
		cumulative[i] += cumulative[i-1]
	}
	return func() int {
		item, _ := slices.BinarySearch(cumulative, random.Float64()*cumulative[len(q)-1])
		return item
	}
}

func normalised(xs []float64) []float64 {
	total := sum(xs)
	shares := make([]float64, len(xs))
	for i, x := range xs {
		shares[i] = x / total
	}
	return shares
}

func sum(xs []float64) (total float64) {
	for _, x := range xs {
		total += x
	}
	return total
}
