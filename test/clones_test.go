package test

import (
	"os"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/nodetest"
)

func TestThreeMachinesFromOneImage(t *testing.T) {
	secret, image := newSecretFlag(t), t.TempDir()
	_, err := authority.Own(image)
	must(t, err)
	machines := []*daemon{startDaemon(t, nil, secret, "--dir", image)}
	dirs := []string{t.TempDir(), t.TempDir()}
	for _, dir := range dirs {
		must(t, os.CopyFS(dir, os.DirFS(image)))
	}
	for _, dir := range dirs {
		machines = append(machines, startDaemon(t, nil, secret, "--dir", dir, "--join", machines[0].Peer))
	}
	for _, d := range machines {
		nodetest.Eventually(t, "each has two peers", func() bool {
			return strings.Contains(output(t, program(t, "pcached", "status", "--json", "--admin", d.Admin)), `"peers":2,`)
		})
	}
	machines[1].kill()
	diagnose(t, secret, "--dir", dirs[0], "--join", machines[0].Peer).passes("accepts this secret", "warn +folder .*share its CA's key")
}
