// Package swarm measures how fast a large file reaches many hosts. Each host
// and the origin is a Linux network namespace, on a link of a set speed.
package swarm

import (
	"context"
	"errors"
	"fmt"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/origin"
)

// system is a way to bring files from the origin to the hosts.
type system interface {
	start(context.Context) error
	// publish and retire come before and after a file's downloads, and are not timed.
	publish(context.Context, origin.Object) error
	retire(context.Context, origin.Object) error
	// fetch brings a file to a host. A wrong byte is an origin.ErrWrong, here or from retire.
	fetch(context.Context, machine, origin.Object, *meter) error
	// finish returns what the origin has sent since start.
	finish(context.Context) (origin.Stats, error)
}

// Run makes the network, measures, and removes all that it made. A wrong byte
// or a failed download is an error. There is a report if the measuring ended,
// even if the cleaning up failed.
func Run(ctx context.Context, cfg Config) (_ *Report, err error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	if err := checkMachine(); err != nil {
		return nil, err
	}
	if cfg.Libtorrent {
		err = checkLibtorrent()
	} else {
		cfg.Pcached, err = cluster.FindPcached(cfg.Pcached)
	}
	if err != nil {
		return nil, err
	}
	t := &testbed{cfg: cfg}
	defer func() { err = errors.Join(err, t.close()) }()
	if err := t.open(ctx); err != nil {
		return nil, err
	}
	if cfg.Libtorrent {
		return t.measure(ctx, "libtorrent", &torrents{testbed: t})
	}
	return t.measure(ctx, "pcached", &daemons{testbed: t})
}

func (t *testbed) measure(ctx context.Context, name string, s system) (*Report, error) {
	direct, err := timed(ctx, t.cfg.Timeout, func(ctx context.Context, m *meter) error {
		return download(ctx, t.hosts[0].transport(), t.web.URL, t.cfg.file(0), m)
	})
	if err != nil {
		return nil, fmt.Errorf("the direct download: %w", err)
	}
	t.cfg.Notef("a direct download takes %.2f s; starting %s", direct.Seconds, name)
	if err := s.start(ctx); err != nil {
		return nil, err
	}
	before, err := t.traffic()
	if err != nil {
		return nil, err
	}

	var rounds [][]Download
	for i := range t.cfg.Files {
		file := t.cfg.file(i)
		t.cfg.Notef("fetching file %d of %d", i+1, t.cfg.Files)
		downloads, err := round(ctx, t.cfg, s, t.hosts, file)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", file.Name, err)
		}
		rounds = append(rounds, downloads)
	}

	after, err := t.traffic()
	if err != nil {
		return nil, err
	}
	served, err := s.finish(ctx)
	if err != nil {
		return nil, err
	}
	r := &Report{System: name, Size: t.cfg.Size, Files: t.cfg.Files, Warm: t.cfg.Warm, OriginRate: t.cfg.OriginRate, DirectSeconds: direct.Seconds}
	for i, m := range t.hosts {
		host := Host{Name: m.name, Rate: m.rate, Slow: m.slow, Traffic: Traffic{after[i].Sent - before[i].Sent, after[i].Received - before[i].Received}}
		for _, downloads := range rounds {
			host.Downloads = append(host.Downloads, downloads[i])
		}
		r.Hosts = append(r.Hosts, host)
	}
	r.summarize(served)
	return r, nil
}
