package node

import (
	"context"
	"path/filepath"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/locate"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/pin"
	"github.com/pcache/pcache/internal/purge"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/replicate"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/transfer"
)

// Core is a node without its sockets: its store, its part in the cluster, and its cache.
type Core struct {
	Holdings *holding.Holdings
	Pieces   *piece.Swarm
	Purger   *purge.Purger
	Cache    *cache.Cache
	Loop     *replicate.Loop
	Locator  *locate.Locator
	Pins     *pin.Pins

	lifetime context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// StartCore opens the folder's store and sets the parts going, from the lowest layer up.
// via is this node's entry in the Via field. The overlay's streams must be passed to Serve.
func StartCore(cfg *Config, overlay route.Overlay, origins *origin.Client, via string, m *metrics.Metrics) *Core {
	c := &Core{}
	c.lifetime, c.stop = context.WithCancel(context.Background())
	versions, err := ledger.Open(cfg.Dir)
	if err != nil {
		cfg.Log.Warn("cannot read the saved versions; peers will supply them", "error", err)
	}
	pins := pin.Load(cfg.Dir, cfg.Log)
	blobs := blob.Open(blob.Config{Memory: cfg.Memory, Disk: cfg.Disk, Dir: filepath.Join(cfg.Dir, "objects"), Pinned: pins.Blobs(), Log: cfg.Log})
	entries, claims := &entry.Store{Blobs: blobs, Ledger: versions.Ledger, Log: cfg.Log}, &claim.Table{}
	router := route.New(route.Config{
		Overlay: overlay, Clock: &versions.Clock, Profile: loadProfile(cfg, blobs), Links: cfg.Links, Interval: cfg.Interval, Metrics: m, Log: cfg.Log,
	})
	c.Holdings = &holding.Holdings{Entries: entries, Router: router, Guard: &origins.Guard, KeepLocal: cfg.KeepLocal, Metrics: m, Demand: holding.NewDemand()}
	router.Server.LimitUploads(cfg.UploadLimit)
	c.Pieces = piece.New(c.lifetime, piece.Config{Holdings: c.Holdings, Origins: origins, AmpleRate: cfg.AmpleRate, Log: cfg.Log})
	transfers := transfer.New(c.lifetime, c.Holdings, c.Pieces, origins, cfg.Log)
	c.Purger = purge.New(c.lifetime, purge.Config{Ledger: versions, Entries: entries, Claims: claims, Router: router, Transfers: transfers, Log: cfg.Log})
	peers := cluster.New(c.lifetime, cluster.Config{Holdings: c.Holdings, Claims: claims, Transfers: transfers, Purger: c.Purger, Interval: cfg.Interval})
	c.Cache = cache.New(c.lifetime, cache.Config{
		Entries: entries, Holdings: c.Holdings, Claims: claims, Cluster: peers, Transfers: transfers, Purger: c.Purger,
		Origins: origins, Via: via, Log: cfg.Log,
	}, cfg.forCache())
	c.Loop = replicate.New(c.lifetime, replicate.Config{
		Policy: cfg.Policy, ReplicasPerNode: cfg.ReplicasPerNode, TargetHops: cfg.TargetHops, Interval: cfg.Interval,
		Holdings: c.Holdings, Transfers: transfers, Purger: c.Purger, Cluster: peers, Cache: c.Cache, Log: cfg.Log,
	})
	c.Locator = locate.New(c.Holdings, c.Pieces, c.Loop)
	c.Pins = pin.New(c.lifetime, pin.Config{Holdings: c.Holdings, Transfers: transfers, Saved: pins, Log: cfg.Log})

	c.running.Go(func() { router.Run(c.lifetime) })
	c.running.Go(c.Purger.Save)
	c.running.Go(c.Purger.Retell)
	c.running.Go(c.Purger.FinishSweeps)
	c.running.Go(c.Loop.Run)
	c.running.Go(c.Pins.Run)
	return c
}

// Serve answers the questions that come over a peer's stream.
func (c *Core) Serve(stream dht.Stream) { c.Holdings.Router.Server.Serve(c.lifetime, stream) }

// Drain waits, until ctx ends, for what a node of weight 0 has fetched to reach the nodes that keep it. Such a node may never come back.
func (c *Core) Drain(ctx context.Context) {
	router, poll := c.Holdings.Router, time.NewTicker(10*time.Millisecond)
	defer poll.Stop()
	for ctx.Err() == nil && !router.Roster().Holds() && (c.Cache.Cluster.Offering() || c.Pieces.HandingOver() || router.Server.Sending()) {
		<-poll.C
	}
}

// Close returns once all that is to outlive the process is on the disk.
func (c *Core) Close() {
	c.stop()
	c.running.Wait()
	c.Holdings.Entries.Blobs.Close()
}
