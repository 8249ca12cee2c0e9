package proximity

import (
	"math"
	"math/rand/v2"
	"slices"
)

const (
	degreeExponent = 1.5
	// maxDegree is where that power law must end to have the paper's mean of 3.1.
	maxDegree = 16

	meanRTT = 250.0 // ms
	// meanUnitDistance is that between two random points of a unit square.
	meanUnitDistance = 0.5214
)

// overlay is the super-peers' graph, with what it costs to talk and what they think it costs.
type overlay struct {
	neighbours  [][]int
	rtt         latencies
	coordinates []coordinate
}

func newOverlay(size int, model latencyModel, seed uint64) overlay {
	random := rand.New(rand.NewPCG(seed, overlayStream))
	o := overlay{neighbours: powerLawGraph(size, random), rtt: model(size, random)}
	o.coordinates = vivaldi(o.rtt, random)
	return o
}

func (o overlay) estimate(a, b int) float64 { return o.coordinates[a].distance(o.coordinates[b]) }

// blind deals the coordinates to the wrong super-peers. The protocol then draws
// with the same odds overall, but they say nothing about latency.
func (o overlay) blind(random *rand.Rand) overlay {
	o.coordinates = slices.Clone(o.coordinates)
	random.Shuffle(len(o.coordinates), func(a, b int) {
		o.coordinates[a], o.coordinates[b] = o.coordinates[b], o.coordinates[a]
	})
	return o
}

func (o overlay) meanDegree() float64 {
	links := 0
	for _, neighbours := range o.neighbours {
		links += len(neighbours)
	}
	return float64(links) / float64(len(o.neighbours))
}

// powerLawGraph gives each node credits and spends them on random links, as PLOD does.
// Unlike PLOD it spends the first on a spanning tree, so that no query fails for want of a path.
func powerLawGraph(size int, random *rand.Rand) [][]int {
	neighbours := make([][]int, size)
	link := func(a, b int) {
		if a != b && !slices.Contains(neighbours[a], b) {
			neighbours[a], neighbours[b] = append(neighbours[a], b), append(neighbours[b], a)
		}
	}
	var credits []int // a node's number, once for each that it has left
	spend := func() int {
		i := random.IntN(len(credits))
		node := credits[i]
		credits = slices.Delete(credits, i, i+1)
		return node
	}

	var leaves []int // they join last, or the tree could run out of credits early
	for node := range size {
		degree := drawDegree(random)
		if degree == 1 {
			leaves = append(leaves, node)
			continue
		}
		if len(credits) > 0 {
			link(node, spend())
			degree--
		}
		credits = append(credits, slices.Repeat([]int{node}, degree)...)
	}
	for _, leaf := range leaves {
		link(leaf, spend())
	}
	for len(credits) > 1 {
		link(spend(), spend())
	}
	return neighbours
}

func drawDegree(random *rand.Rand) int {
	for {
		degree := 1 + random.IntN(maxDegree)
		if random.Float64() < math.Pow(float64(degree), -degreeExponent) {
			return degree
		}
	}
}

// latencies holds the true round-trip time of every pair, in ms.
type latencies [][]float64

type latencyModel func(size int, random *rand.Rand) latencies

// normalLatencies is the paper's model. Pairs are independent, so it has no geometry to learn.
func normalLatencies(size int, random *rand.Rand) latencies {
	return pairwise(size, func(_, _ int) float64 { return meanRTT * (1 + 0.1*random.NormFloat64()) })
}

// planeLatencies has the same mean, but near and far exist: a tenth is access links, the rest is distance.
func planeLatencies(size int, random *rand.Rand) latencies {
	const side = 0.9 * meanRTT / meanUnitDistance
	places := make([]coordinate, size)
	for i := range places {
		places[i] = coordinate{side * random.Float64(), side * random.Float64(), 0.1 * meanRTT * random.Float64()}
	}
	return pairwise(size, func(a, b int) float64 {
		return places[a].distance(places[b]) * (1 + 0.1*random.NormFloat64())
	})
}

func pairwise(size int, draw func(a, b int) float64) latencies {
	rtt := make(latencies, size)
	for a := range rtt {
		rtt[a] = make([]float64, size)
		for b := range a {
			rtt[a][b] = draw(a, b)
			rtt[b][a] = rtt[a][b]
		}
	}
	return rtt
}

// medianError is the median, over all pairs, of an estimate's error relative to the truth.
func (rtt latencies) medianError(estimate func(a, b int) float64) float64 {
	var relative []float64
	for a := range rtt {
		for b := range a {
			relative = append(relative, math.Abs(estimate(a, b)-rtt[a][b])/rtt[a][b])
		}
	}
	slices.Sort(relative)
	return relative[len(relative)/2]
}
