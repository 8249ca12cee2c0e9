package pring

import "math"

// zipfEntropy returns the entropy of the nodes' popularity, in nats.
func zipfEntropy(nodes int, alpha float64) float64 {
	var sum, weighted float64
	for rank := 1.0; rank <= float64(nodes); rank++ {
		weight := math.Pow(rank, -alpha)
		sum, weighted = sum+weight, weighted+weight*math.Log(weight)
	}
	return math.Log(sum) - weighted/sum
}

// optimalGamma solves equation 14, in natural logarithms. Its left side falls from 0 to 1.
func optimalGamma(nodes int, alpha float64) float64 {
	right := 1 - math.Log(math.Log(float64(nodes))) + zipfEntropy(nodes, alpha)
	low, high := 0.0, 1.0
	for range 50 {
		if gamma := (low + high) / 2; math.Log(gamma)+1/gamma > right {
			low = gamma
		} else {
			high = gamma
		}
	}
	return low
}

// predictedHops is equation 15.
func predictedHops(nodes int, alpha, gamma float64) float64 {
	return (zipfEntropy(nodes, alpha) - math.Log(gamma) - math.Log(math.Log(float64(nodes)))) / (1 - gamma)
}
