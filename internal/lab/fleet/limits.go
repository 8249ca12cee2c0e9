package fleet

import (
	"fmt"
	"io/fs"
	"strconv"
	"strings"
)

const (
	// MaxNodes leaves room for the other services on a Linux bridge, which has 1023 ports.
	MaxNodes = 1000
	// acquaintances bounds the hosts that one node talks to at a time.
	acquaintances = 256
	// minNodeBytes is the least that an idle container takes, Docker's own processes included.
	minNodeBytes = 32 << 20
)

// CheckLimits names each limit of the kernel that so many nodes would exceed,
// with the line that raises it. proc is /proc. A limit that cannot be read is
// passed over, as Docker then runs on a kernel of its own.
func CheckLimits(proc fs.FS, nodes int) error {
	if nodes < 1 || nodes > MaxNodes {
		return fmt.Errorf("the number of nodes must be from 1 to %d", MaxNodes)
	}
	const others = 4 // the origin, the load, the gateway and Prometheus
	pairs := (nodes + others) * min(nodes+others, acquaintances)
	var problems, raises []string
	for _, limit := range []struct {
		name, what string
		need       int
	}{
		// All containers share one neighbour table, and a full one drops packets.
		{"net.ipv4.neigh.default.gc_thresh2", "the neighbour table", pairs},
		{"net.ipv4.neigh.default.gc_thresh3", "the neighbour table", pairs * 3 / 2},
		{"fs.file-max", "open files", pairs + 100*nodes},
		{"net.netfilter.nf_conntrack_max", "tracked connections", pairs},
		// Each ARP request is copied to every container.
		{"net.core.netdev_max_backlog", "queued packets", 16 * nodes},
		{"fs.inotify.max_user_instances", "inotify instances", nodes + 64},
		{"kernel.pid_max", "threads", 48 * nodes},
	} {
		text, err := fs.ReadFile(proc, "sys/"+strings.ReplaceAll(limit.name, ".", "/"))
		if err != nil {
			continue
		}
		if have, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil && have < limit.need {
			problems = append(problems, fmt.Sprintf("  %s: %s is %d, and must be %d", limit.what, limit.name, have, limit.need))
			raises = append(raises, fmt.Sprintf("%s=%d", limit.name, 2*limit.need))
		}
	}
	if len(raises) > 0 {
		problems = append(problems, "Raise them until the next boot with:", "  sudo sysctl -w "+strings.Join(raises, " "))
	}
	var kibibytes int
	if text, err := fs.ReadFile(proc, "meminfo"); err == nil {
		if _, err := fmt.Sscanf(string(text), "MemTotal: %d kB", &kibibytes); err == nil && kibibytes<<10 < nodes*minNodeBytes {
			problems = append(problems, fmt.Sprintf("The memory holds at most %d nodes.", kibibytes<<10/minNodeBytes))
		}
	}
	if len(problems) == 0 {
		return nil
	}
	return fmt.Errorf("this machine's limits are too low for %d nodes:\n%s", nodes, strings.Join(problems, "\n"))
}
