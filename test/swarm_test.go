//go:build containers

package test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/lab/swarm"
)

func TestSwarm(t *testing.T) {
	const size, files = 3<<20 + 1, 2
	for system, flags := range map[string][]string{"pcached": nil, "libtorrent": {"--libtorrent"}} {
		t.Run(system, func(t *testing.T) {
			temp := t.TempDir()
			cmd := program(t, "pcache-lab", append([]string{
				"swarm", "--json", "--per-host", "--hosts=2", "--slow-hosts=1", "--slow-rate=40", "--slow-first", "--wait-slow",
				fmt.Sprint("--size=", size), fmt.Sprint("--files=", files), "--timeout=2m",
			}, flags...)...)
			cmd.Env = append(os.Environ(), "TMPDIR="+temp)
			var r swarm.Report
			if err := json.Unmarshal([]byte(output(t, cmd)), &r); err != nil {
				t.Fatal(err)
			}

			if r.System != system || r.Fast.Finished != 2*files || r.Slow.Finished != files || r.OriginCopies < 1 || len(r.Hosts) != 3 {
				t.Errorf("got %+v", r)
			}
			for _, host := range r.Hosts {
				if host.Received < files*size {
					t.Errorf("only %d bytes crossed the link of %s", host.Received, host.Name)
				}
				for _, d := range host.Downloads {
					if d.Bytes != size {
						t.Errorf("%s: %+v", host.Name, d)
					}
				}
			}
			if left := output(t, exec.Command("ip", "netns", "list")); strings.Contains(left, fmt.Sprintf("pcache-%d-", cmd.Process.Pid)) {
				t.Errorf("namespaces are left:\n%s", left)
			}
			if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
				t.Errorf("files are left: %v, %v", left, err)
			}
		})
	}
}
