package swarm

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// Traffic is the bytes that crossed a machine's link, with their headers.
type Traffic struct {
	Sent     int64 `json:"sent"`
	Received int64 `json:"received"`
}

// traffic returns every host's count so far.
func (n *network) traffic() ([]Traffic, error) {
	all := make([]Traffic, len(n.hosts))
	for i, host := range n.hosts {
		table, err := inNamespace(host.namespace, func() ([]byte, error) { return os.ReadFile("/proc/thread-self/net/dev") })
		if err == nil {
			all[i], err = parseTraffic(string(table))
		}
		if err != nil {
			return nil, fmt.Errorf("count the traffic of %s: %w", host.name, err)
		}
	}
	return all, nil
}

// parseTraffic reads /proc/net/dev, which has eight columns for receiving and then eight for sending.
func parseTraffic(table string) (t Traffic, err error) {
	for line := range strings.Lines(table) {
		counts, found := strings.CutPrefix(strings.TrimSpace(line), device+":")
		if columns := strings.Fields(counts); found && len(columns) == 16 {
			if t.Received, err = strconv.ParseInt(columns[0], 10, 64); err == nil {
				t.Sent, err = strconv.ParseInt(columns[8], 10, 64)
			}
			return t, err
		}
	}
	return t, fmt.Errorf("no counts for %s", device)
}
