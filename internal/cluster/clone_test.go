package cluster_test

import (
	"context"
	"fmt"
	"net"
	"os"
	"testing"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

func TestClonesFormOneClusterAndKeepTheirObjects(t *testing.T) {
	const objects = 20
	origin, secret := nodetest.StartOrigin(t, nodetest.Fresh()), dht.NewSecret()
	first := nodetest.Start(t, func(cfg *node.Config) { cfg.Secrets = []dht.Secret{secret} })
	if _, err := authority.Own(first.Config.Dir); err != nil {
		t.Fatal(err)
	}
	nodes := []*nodetest.Node{first}
	for i := range 2 {
		clone := nodetest.Start(t, func(cfg *node.Config) {
			cfg.Secrets = []dht.Secret{secret}
			if err := os.CopyFS(cfg.Dir, os.DirFS(first.Config.Dir)); err != nil {
				t.Fatal(err)
			}
		})
		for j := range objects {
			clone.Get(fmt.Sprintf("%s/%d/%d", origin.URL, i, j))
		}
		nodes = append(nodes, clone)
	}
	warning := nodetest.NewLogWatch("share the CA's key")
	for i, n := range nodes[1:] {
		nodes[1+i] = n.Restart(func(cfg *node.Config) { cfg.Join, cfg.Log = []string{first.PeerAddr()}, warning.Logger })
	}
	for _, n := range nodes {
		nodetest.Eventually(t, "there is one cluster of three", func() bool { return n.Status().Peers == 2 && n.Status().ClusterSize == 3 })
	}
	for i := range 2 * objects {
		first.Get(fmt.Sprintf("%s/%d/%d", origin.URL, i/objects, i%objects))
	}
	if origin.Count() != 2*objects {
		t.Errorf("%d origin requests for %d objects", origin.Count(), 2*objects)
	}
	if _, cloned := node.ClonedCA(nodes[1].Config.Dir); !cloned || !warning.Seen() {
		t.Errorf("the CA is known as cloned: %v; warned: %v", cloned, warning.Seen())
	}
	if id := nodes[1].Status().ID; nodes[1].Restart().Status().ID != id {
		t.Error("the new identity did not survive a restart")
	}
}

func TestDownloadOutlivesAChangeOfIdentity(t *testing.T) {
	secret := dht.NewSecret()
	first := nodetest.Start(t, func(cfg *node.Config) { cfg.Secrets = []dht.Secret{secret} })
	offline, connect := context.WithCancel(t.Context())
	defer connect()
	clone := nodetest.Start(t, func(cfg *node.Config) {
		cfg.Secrets, cfg.Join = []dht.Secret{secret}, []string{first.PeerAddr()}
		cfg.DialPeer = func(ctx context.Context, network, address string) (net.Conn, error) {
			<-offline.Done()
			return new(net.Dialer).DialContext(ctx, network, address)
		}
		if err := os.CopyFS(cfg.Dir, os.DirFS(first.Config.Dir)); err != nil {
			t.Fatal(err)
		}
	})
	download := nodetest.StartDownload(t, 1, 1<<20)
	body := download.ReadHalf(clone)
	connect()
	nodetest.Eventually(t, "the clone has joined under a new id", func() bool {
		return clone.Status().Peers == 1 && clone.Status().ID != first.Status().ID
	})
	download.Finish()
	download.ReadRest(body)
}
