package swarm

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/replay"
)

const (
	// Every host has a loopback of its own, so all use the same ports.
	proxyAddress = "127.0.0.1:3128"
	adminAddress = "127.0.0.1:9128"
	adminURL     = "http://" + adminAddress
	peerPort     = 4128

	settleTimeout = 30 * time.Second
	// settlePoll is how long the daemons' peer counts must stand still.
	settlePoll = 500 * time.Millisecond
)

// daemons is a cluster with a pcached on each host.
type daemons struct {
	*testbed
	before origin.Stats
}

func (d *daemons) start(ctx context.Context) error {
	d.before = d.web.Stats()
	var secret [32]byte
	_, _ = rand.Read(secret[:]) // documented never to fail
	for i, host := range d.hosts {
		args := []string{
			"--dir", filepath.Join(d.dir, host.name),
			"--listen", proxyAddress,
			"--admin", adminAddress,
			"--peer-listen", host.address(peerPort),
			"--allow-origins", subnet,
		}
		if i > 0 {
			args = append(args, "--join", d.hosts[0].address(peerPort))
		}
		cmd := host.command(d.cfg.Pcached, append(args, d.cfg.Flags...)...)
		cmd.Env = append(cmd.Env, "PCACHE_SECRET="+hex.EncodeToString(secret[:]))
		if err := d.programs.start(ctx, host, cmd, adminURL+"/readyz"); err != nil {
			return err
		}
	}
	return d.settle(ctx)
}

// settle waits until the daemons agree on their number, or have had their time to.
func (d *daemons) settle(ctx context.Context) error {
	var before []cluster.Status
	for deadline := time.Now().Add(settleTimeout); time.Now().Before(deadline); {
		now := make([]cluster.Status, len(d.hosts))
		for i, host := range d.hosts {
			answer, err := host.ask(ctx, adminURL+"/api/v1/status")
			if err == nil {
				err = json.Unmarshal(answer, &now[i])
			}
			if err != nil {
				return fmt.Errorf("read the status of %s: %w", host.name, err)
			}
		}
		if settled(before, now) {
			return nil
		}
		if err := replay.Sleep(ctx, settlePoll); err != nil {
			return err
		}
		before = now
	}
	d.cfg.Notef("warning: %v after %v; going on", cluster.ErrUnsettled, settleTimeout)
	return nil
}

// settled compares two polls of the same daemons.
func settled(before, now []cluster.Status) bool {
	return slices.EqualFunc(before, now, func(was, is cluster.Status) bool {
		return was.Peers == is.Peers && int(math.Round(is.ClusterSize)) == len(now)
	})
}

// publish has nothing to do, as the origin makes up any file.
func (*daemons) publish(context.Context, origin.Object) error { return nil }

func (d *daemons) fetch(ctx context.Context, host machine, file origin.Object, m *meter) error {
	via := host.transport()
	via.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: proxyAddress})
	return download(ctx, via, d.web.URL, file, m)
}

// retire has nothing to do, as fetch has checked the bytes.
func (*daemons) retire(context.Context, origin.Object) error { return nil }

func (d *daemons) finish(ctx context.Context) (origin.Stats, error) {
	now := d.web.Stats()
	served := origin.Stats{Requests: now.Requests - d.before.Requests, Bytes: now.Bytes - d.before.Bytes}
	if d.cfg.Keep == "" {
		return served, nil
	}
	for _, host := range d.hosts {
		metrics, err := host.ask(ctx, adminURL+"/metrics")
		if err == nil {
			err = os.WriteFile(filepath.Join(d.programs.logs, host.name+".metrics"), metrics, 0o600)
		}
		if err != nil {
			return served, fmt.Errorf("keep the metrics of %s: %w", host.name, err)
		}
	}
	return served, nil
}
