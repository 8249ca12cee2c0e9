package swarm

import (
	"slices"

	"github.com/pcache/pcache/internal/lab/origin"
)

// Report is the result of a run.
type Report struct {
	System     string `json:"system"`
	Size       int64  `json:"size"`
	Files      int    `json:"files"`
	Warm       bool   `json:"warm"`
	OriginRate Rate   `json:"origin_mbit"`
	// DirectSeconds is how long one fast host alone takes to get a file from the origin.
	DirectSeconds float64 `json:"direct_seconds"`
	Fast          Group   `json:"fast"`
	Slow          Group   `json:"slow,omitzero"`
	StallSeconds  float64 `json:"stall_seconds"`
	// OriginCopies is the body bytes that the origin sent, divided by the size
	// of all files. It includes the earlier downloads of a warm run.
	OriginCopies   float64 `json:"origin_copies"`
	OriginRequests int64   `json:"origin_requests,omitempty"`
	Hosts          []Host  `json:"hosts,omitempty"`
}

// Group sums up the downloads of some hosts.
type Group struct {
	Hosts     int  `json:"hosts"`
	Rate      Rate `json:"mbit"`
	Finished  int  `json:"finished"`
	Cancelled int  `json:"cancelled"`
	// Slowest and Median are the times of the finished downloads, in direct downloads.
	Slowest      float64 `json:"slowest,omitempty"`
	Median       float64 `json:"median,omitempty"`
	StallSeconds float64 `json:"stall_seconds"`
}

// Host is what one host did.
type Host struct {
	Name string `json:"name"`
	Rate Rate   `json:"mbit"`
	Slow bool   `json:"slow"`
	Traffic
	// Downloads has one for each file.
	Downloads []Download `json:"downloads"`
}

// Download is one host's download of one file, timed from its own request.
type Download struct {
	Seconds float64 `json:"seconds"`
	// StallSeconds is the longest time without a new byte.
	StallSeconds float64 `json:"stall_seconds"`
	Bytes        int64   `json:"bytes"`
	Cancelled    bool    `json:"cancelled,omitempty"`
}

// summarize fills in what follows from the hosts' downloads and the origin's counts.
func (r *Report) summarize(served origin.Stats) {
	r.Fast = r.Group(slices.DeleteFunc(slices.Clone(r.Hosts), func(h Host) bool { return h.Slow })...)
	r.Slow = r.Group(slices.DeleteFunc(slices.Clone(r.Hosts), func(h Host) bool { return !h.Slow })...)
	r.StallSeconds = max(r.Fast.StallSeconds, r.Slow.StallSeconds)
	r.OriginCopies = float64(served.Bytes) / float64(r.Size) / float64(r.Files)
	r.OriginRequests = served.Requests
}

// Group sums up hosts of the same rate.
func (r *Report) Group(hosts ...Host) Group {
	g := Group{Hosts: len(hosts)}
	var times []float64
	for _, host := range hosts {
		g.Rate = host.Rate
		for _, d := range host.Downloads {
			g.StallSeconds = max(g.StallSeconds, d.StallSeconds)
			if d.Cancelled {
				g.Cancelled++
			} else {
				times = append(times, d.Seconds/r.DirectSeconds)
			}
		}
	}
	if n := len(times); n > 0 {
		slices.Sort(times)
		g.Finished, g.Slowest, g.Median = n, times[n-1], (times[(n-1)/2]+times[n/2])/2
	}
	return g
}
