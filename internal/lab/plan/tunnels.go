package plan

import (
	"cmp"
	"slices"

	"github.com/pcache/pcache/internal/lab/trace"
	"github.com/pcache/pcache/internal/rules"
)

// topHosts is how many of the busiest hosts are listed, and how many more that have a preset.
const topHosts = 10

// Tunnels is a log's CONNECT traffic, which a node caches only where it intercepts.
type Tunnels struct {
	trace.Traffic
	// The shares are of all the log's well-formed lines.
	ByteShare float64 `json:"byte_share"`
	LineShare float64 `json:"line_share"`
	// Hosts come by falling bytes, and Presets is those that cover any of them.
	Hosts   []Host   `json:"hosts"`
	Presets []string `json:"presets"`
}

// Host is the tunnels to one host.
type Host struct {
	Host string `json:"host"`
	trace.Traffic
	ByteShare float64 `json:"byte_share"`
	Preset    string  `json:"preset"`
}

func tunnelsOf(t *trace.Trace) Tunnels {
	share := func(bytes int64) float64 { return float64(bytes) / float64(max(t.LoggedBytes, 1)) }
	tunnels := Tunnels{
		Traffic: t.Tunnels.Traffic, ByteShare: share(t.Tunnels.Bytes), LineShare: float64(t.Tunnels.Count) / float64(max(len(t.Requests)+t.Ignored, 1)),
		Hosts: []Host{}, Presets: []string{},
	}
	var hosts []Host
	for name, traffic := range t.Tunnels.Hosts {
		hosts = append(hosts, Host{name, traffic, share(traffic.Bytes), rules.PresetOf(name)})
	}
	slices.SortFunc(hosts, func(a, b Host) int {
		return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(b.Count, a.Count), cmp.Compare(a.Host, b.Host))
	})
	for rank, host := range hosts {
		if rank < topHosts || host.Preset != "" && len(tunnels.Hosts) < 2*topHosts {
			tunnels.Hosts = append(tunnels.Hosts, host)
		}
		if host.Preset != "" && !slices.Contains(tunnels.Presets, host.Preset) {
			tunnels.Presets = append(tunnels.Presets, host.Preset)
		}
	}
	return tunnels
}
