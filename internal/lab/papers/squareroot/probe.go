package squareroot

import (
	"math"
	"slices"
)

var probeMemory = algorithm{"Probe memory", func(nodes int) rule { return make(probeLogs, nodes).copies }}

// probeLogs holds the probes that each node saw in the last lifetime.
type probeLogs [][]probe

type probe struct {
	item, time int
	// position is the size of its search so far.
	position int
}

// copies estimates the query rate as the probe rate along the path over the
// search size, both from earlier searches, and then records this one.
func (logs probeLogs) copies(s search) float64 {
	var probes, positions float64
	for _, node := range s.path {
		logs[node] = slices.DeleteFunc(logs[node], func(p probe) bool { return p.time+lifetime <= s.time })
		for _, p := range logs[node] {
			if p.item == s.item {
				probes++
				positions += float64(p.position)
			}
		}
	}
	for i, node := range s.path {
		logs[node] = append(logs[node], probe{s.item, s.time, i + 1})
	}
	if probes == 0 {
		return s.size() // with nothing to estimate from, do as path replication does
	}
	probeRate, searchSize := probes/float64(len(s.path)), 2*positions/probes
	return math.Sqrt(searchSize / probeRate)
}
