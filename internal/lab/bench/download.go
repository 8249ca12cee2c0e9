package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/replay"
)

const (
	uplinkRate = 100_000_000 / 8
	// downloadLimit bounds one run of a client.
	downloadLimit = 5 * time.Minute
)

// download puts files on an origin. It returns their total size, and the real client that fetches them and checks their digests.
type download func(o *origin.Server) (bytes int64, _ fetcher)

// fetcher returns a command that downloads into an empty folder.
type fetcher func(ctx context.Context, dir string) (*exec.Cmd, error)

// downloadWork compares a download with no proxy, one through an empty cluster, and one after another node's.
func downloadWork(name, title string, d download) work {
	const direct, cold, second = "no proxy", "cold", "second node"
	return work{name, title + ", behind 100 Mbit/s", []side{{direct, pcached, d.through(0)}, {cold, pcached, d.through(1)}, {second, pcached, d.through(2)}}, []goal{
		{seconds, cold, []string{direct}, atMost(1.1)},
		{seconds, second, []string{direct}, nil},
	}}
}

// through downloads through so many nodes of a new pair in turn, and measures the last.
func (d download) through(nodes int) trial {
	return func(_ context.Context, s *stage, _ string) (_ measure, err error) {
		registry := &stage{Config: s.Config}
		s.onClose(registry.close)
		if registry.secure, err = s.secure.forRegistry(); err != nil {
			return nil, err
		}
		o, err := registry.startOrigin(uplinkRate)
		if err != nil {
			return nil, err
		}
		bytes, command := d(o)
		return func(ctx context.Context) (last sample, err error) {
			round := &stage{Config: s.Config, secure: s.secure}
			defer func() { err = errors.Join(err, round.close()) }()
			proxies, spent := []string{""}, meter(ownUsage)
			if nodes > 0 {
				var pair []*cluster.Node
				if pair, spent, err = round.startPair(ctx); err != nil {
					return last, err
				}
				proxies = []string{"http://" + pair[0].Proxy, "http://" + pair[1].Proxy}[:nodes]
			}
			for i, proxy := range proxies {
				last, err = spent.sample(func() (tally, error) { return round.runClient(ctx, o, command, proxy) })
				switch last.bytes = bytes; {
				case err != nil:
					return last, err
				case i == 0 && last.fetchedBytes < bytes-bytes/100:
					return last, fmt.Errorf("%w: the origin sent %d bytes of %d", errNotMiss, last.fetchedBytes, bytes)
				case i > 0 && last.fetchedBytes > bytes/100:
					return last, fmt.Errorf("%w: the origin sent %d bytes", errNotHit, last.fetchedBytes)
				}
			}
			return last, err
		}, nil
	}
}

func (s *stage) runClient(ctx context.Context, o *origin.Server, command fetcher, proxy string) (t tally, _ error) {
	ctx, cancel := context.WithTimeout(ctx, downloadLimit)
	defer cancel()
	dir, err := s.tempDir()
	if err != nil {
		return t, err
	}
	cmd, err := command(ctx, dir)
	if err != nil {
		return t, err
	}
	ca := s.secure.file("ca.pem")
	cmd.Dir, cmd.Env = dir, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "https_proxy=" + proxy, "SSL_CERT_FILE=" + ca, "npm_config_cafile=" + ca}
	before, began := o.Stats(), time.Now()
	if output, err := cmd.CombinedOutput(); err != nil {
		return t, fmt.Errorf("%s: %w\n%s", cmd.Args[0], err, output)
	}
	t.requests, t.elapsed = 1, time.Since(began)
	var latency replay.Histogram
	latency.Add(t.elapsed)
	t.latency = latency.Summary()
	t.countOrigin(before, o.Stats())
	return t, nil
}
