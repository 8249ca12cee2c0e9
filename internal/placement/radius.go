package placement

import (
	"cmp"
	"slices"

	"github.com/pcache/pcache/internal/keyspace"
)

// Radius returns the distance from key within which lie its l acceleration
// nodes, the nearest but for its home.
//
// The home knows only a sample of a far bucket, so each peer there stands for
// its share of the bucket's size.
func Radius(key, home keyspace.Key, peers []keyspace.Key, sizes *[keyspace.Bits]float64, l int) keyspace.Distance {
	if l <= 0 {
		return 0
	}
	var known [keyspace.Bits]float64
	for _, p := range peers {
		known[home.Bucket(p)]++
	}
	type sample struct {
		distance keyspace.Distance
		weight   float64
	}
	samples := make([]sample, len(peers))
	for i, p := range peers {
		bucket := home.Bucket(p)
		samples[i] = sample{key.Distance(p), max(sizes[bucket]/known[bucket], 1)}
	}
	slices.SortFunc(samples, func(a, b sample) int { return cmp.Compare(a.distance, b.distance) })
	var covered float64
	for i, s := range samples {
		if covered += s.weight; covered+s.weight/2 > float64(l) && i < len(samples)-1 {
			return s.distance
		}
	}
	return keyspace.Everywhere
}
