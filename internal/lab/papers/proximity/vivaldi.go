package proximity

import (
	"math"
	"math/rand/v2"
)

const (
	vivaldiRounds = 300
	// vivaldiGain is both how far a node moves and how fast it revises its error.
	vivaldiGain = 0.25
	// minHeight keeps heights able to grow, since they move in proportion to themselves.
	minHeight = 1.0
)

// coordinate is a place in a plane and a height above it, which stands for the access link. All are in ms.
type coordinate struct{ x, y, height float64 }

func (c coordinate) distance(to coordinate) float64 {
	return math.Hypot(c.x-to.x, c.y-to.y) + c.height + to.height
}

// pushed returns c moved away from another coordinate, or towards it if by is negative.
func (c coordinate) pushed(from coordinate, by float64) coordinate {
	scale := by / c.distance(from)
	return coordinate{
		c.x + scale*(c.x-from.x),
		c.y + scale*(c.y-from.y),
		max(c.height+scale*(c.height+from.height), minHeight),
	}
}

// vivaldi has every node ping a random other once a round, and move as if a spring of that length joined them.
func vivaldi(rtt latencies, random *rand.Rand) []coordinate {
	size := len(rtt)
	coordinates, doubt := make([]coordinate, size), make([]float64, size)
	for node := range size {
		// Nodes that start on one spot would have no direction to part in.
		coordinates[node], doubt[node] = coordinate{random.NormFloat64(), random.NormFloat64(), minHeight}, 1
	}
	for range vivaldiRounds {
		for a := range size {
			b := (a + 1 + random.IntN(size-1)) % size
			short := rtt[a][b] - coordinates[a].distance(coordinates[b])
			step := vivaldiGain * doubt[a] / (doubt[a] + doubt[b])
			doubt[a] += step * (math.Abs(short)/rtt[a][b] - doubt[a])
			coordinates[a] = coordinates[a].pushed(coordinates[b], step*short)
		}
	}
	return coordinates
}
