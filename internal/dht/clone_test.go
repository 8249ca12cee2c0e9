package dht

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// image returns a function that makes folders with one identity.
func image(t *testing.T) func() string {
	shared := newIdentity()
	return func() string {
		dir := t.TempDir()
		check(t, (&folder{path: dir}).saveIdentity(shared))
		return dir
	}
}

func startOverlay(t *testing.T, cfg Config) *Overlay {
	o := prepareOverlay(t, cfg)
	o.Start()
	return o
}

// oneCluster waits until each node knows all the others, and nobody else.
func oneCluster(t *testing.T, nodes ...*Overlay) {
	t.Helper()
	eventually(t, "the nodes form one cluster", func() bool {
		for _, o := range nodes {
			for _, other := range nodes {
				if len(o.Peers()) != len(nodes)-1 || o != other && !slices.ContainsFunc(o.Peers(), other.Self().equal) {
					return false
				}
			}
		}
		return true
	})
}

func TestTenClonesAtOnce(t *testing.T) {
	for _, joining := range []string{"the first", "all", "a third"} {
		t.Run(joining, func(t *testing.T) {
			clone := image(t)
			var nodes []*Overlay
			if joining == "a third" {
				nodes = append(nodes, prepareOverlay(t, Config{}))
			}
			for range 10 {
				nodes = append(nodes, prepareOverlay(t, Config{Dir: clone()}))
			}
			for _, o := range nodes {
				for i, other := range nodes {
					if joining == "all" || i == 0 && o != other {
						o.cfg.Join = append(o.cfg.Join, other.Addr())
					}
				}
				o.current.Load().cfg.Join = o.cfg.Join
			}
			for _, o := range nodes {
				o.Start()
			}
			oneCluster(t, nodes...)
			for _, o := range nodes {
				if o.cfg.Dir != "" && StoredID(o.cfg.Dir) != o.Self().ID {
					t.Error("the identity in use is not the saved one")
				}
			}
		})
	}
}

func TestCloneWithOnlyACopiedPeerList(t *testing.T) {
	clone, third := image(t), startOverlay(t, Config{})
	original := startOverlay(t, Config{Dir: clone(), Join: []string{third.Addr()}})
	eventually(t, "the original has joined", original.Ready)
	id, dir := original.Self().ID, clone()
	(&folder{path: dir}).savePeers(original.Peers())
	oneCluster(t, third, original, startOverlay(t, Config{Dir: dir}))
	if original.Self().ID != id {
		t.Error("the running node gave way")
	}
}

func TestCloneThatCannotSave(t *testing.T) {
	var log journal
	clone := image(t)
	original, dir := startOverlay(t, Config{Dir: clone()}), clone()
	// Unlike a mode, this stops root's writes too.
	check(t, os.MkdirAll(filepath.Join(dir, identityName+".tmp", "full"), 0o700))
	oneCluster(t, original, startOverlay(t, Config{Dir: dir, Join: []string{original.Addr()}, Log: log.logger()}))
	if log.count("takes a new one") != 1 || log.count("this run only") != 1 {
		t.Errorf("the log is:\n%s", &log.text)
	}
}

func TestCloneWithAnotherSecretChangesNothing(t *testing.T) {
	var log journal
	clone := image(t)
	member := startOverlay(t, Config{Dir: clone()})
	id := member.Self().ID
	stranger := startOverlay(t, Config{Dir: clone(), Secrets: []Secret{NewSecret()}, Join: []string{member.Addr()}, Log: log.logger()})
	eventually(t, "the stranger is refused", func() bool { return log.count("different cluster secret") > 0 })
	if member.Self().ID != id || stranger.Self().ID != id || stranger.Ready() {
		t.Error("an identity changed, or the stranger is ready")
	}
}

func TestOwnAddressBehindNATIsNoClone(t *testing.T) {
	const outer = "127.0.0.1:1"
	var o *Overlay
	o = prepareOverlay(t, Config{Advertise: outer, Join: []string{outer}, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, o.Addr())
	}})
	id := o.Self().ID
	o.Start()
	eventually(t, "it is alone by design", o.Ready)
	if o.Self().ID != id {
		t.Error("the identity changed")
	}
}
