package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pcache/pcache/internal/lab/swarm"
)

type swarmCommand struct {
	Hosts      int           `help:"How many fast hosts there are." default:"12"`
	Rate       swarm.Rate    `help:"A fast host's link, in Mbit/s each way." default:"80"`
	OriginRate swarm.Rate    `help:"The origin's link (default: as --rate)." placeholder:"MBIT"`
	SlowHosts  int           `help:"How many slow hosts there are, beside the fast ones." default:"0"`
	SlowRate   swarm.Rate    `help:"A slow host's link." default:"10"`
	Size       fileSize      `help:"The size of a file." default:"160MiB"`
	Files      int           `help:"How many files to fetch in turn." default:"1"`
	Warm       bool          `help:"Have one host fetch each file before all ask for it."`
	WarmPause  time.Duration `help:"With --warm, how long after that all ask." default:"1s"`
	SlowFirst  bool          `help:"Have the slow hosts ask first."`
	HeadStart  time.Duration `help:"With --slow-first, by how long." default:"300ms"`
	WaitSlow   bool          `help:"Let the slow hosts finish each file; by default they are cancelled once the fast ones have."`
	Timeout    time.Duration `help:"The time allowed for one download." default:"10m"`
	PerHost    bool          `help:"Also list each host's times and traffic."`
	Keep       string        `help:"Keep the daemons' logs and last metrics, in a new folder under DIR." placeholder:"DIR"`
	Libtorrent bool          `help:"Run Debian's python3-libtorrent in place of pcached, with the origin as the seed."`
	Pcached    string        `help:"The daemon; by default the one beside this program, or else on PATH." placeholder:"PATH"`
	Flags      []string      `arg:"" optional:"" name:"pcached-flags" help:"Flags for every daemon, after --."`
}

// fileSize is a size as people type it. Unlike a store's, it may be tiny.
type fileSize int64

func (s *fileSize) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(string(text))
	if err != nil || n > math.MaxInt64 {
		return fmt.Errorf("%q is not a size, such as 160MiB", text)
	}
	*s = fileSize(n)
	return nil
}

func (c *swarmCommand) config() swarm.Config {
	cfg := swarm.Config{
		Hosts: c.Hosts, SlowHosts: c.SlowHosts, Rate: c.Rate, SlowRate: c.SlowRate, OriginRate: cmp.Or(c.OriginRate, c.Rate),
		Files: c.Files, Size: int64(c.Size), Warm: c.Warm, WarmPause: c.WarmPause, WaitSlow: c.WaitSlow, Timeout: c.Timeout,
		Libtorrent: c.Libtorrent, Pcached: c.Pcached, Flags: c.Flags, Keep: c.Keep,
	}
	if c.SlowFirst {
		cfg.HeadStart = c.HeadStart
	}
	return cfg
}

func (c *swarmCommand) Validate() error { return c.config().Check() }

// Run fails on a wrong byte or a failed download, but not on a slow one.
func (c *swarmCommand) Run(ctx context.Context, l *lab) error {
	cfg := c.config()
	cfg.Notef = l.notef
	r, err := swarm.Run(ctx, cfg)
	if r == nil {
		return err
	}
	if !c.PerHost {
		r.Hosts = nil
	}
	return errors.Join(l.print(r, append(swarmTable(r), swarmHosts(r)...)), err)
}

func swarmTable(r *swarm.Report) table {
	state := "cold"
	if r.Warm {
		state = "warm"
	}
	sent := fmt.Sprintf("%.3f copies", r.OriginCopies)
	if r.OriginRequests > 0 {
		sent += ", requests: " + count(r.OriginRequests)
	}
	rows := table{
		{"Run", fmt.Sprintf("%s, %d × %s, %s, origin at %v Mbit/s", r.System, r.Files, size(r.Size), state, r.OriginRate)},
		{"Direct download", fmt.Sprintf("%.2f s", r.DirectSeconds)},
		{"Longest stall", fmt.Sprintf("%.2f s", r.StallSeconds)},
		{"From the origin", sent},
		nil,
		append([]string{"Hosts"}, groupHead...),
		append([]string{fmt.Sprint(r.Fast.Hosts, " fast")}, groupCells(r.Fast)...),
	}
	if r.Slow.Hosts > 0 {
		rows = append(rows, append([]string{fmt.Sprint(r.Slow.Hosts, " slow")}, groupCells(r.Slow)...))
	}
	return rows
}

func swarmHosts(r *swarm.Report) table {
	if len(r.Hosts) == 0 {
		return nil
	}
	rows := table{nil, append(append([]string{"Host"}, groupHead...), "Sent", "Received")}
	for _, host := range r.Hosts {
		rows = append(rows, append(append([]string{host.Name}, groupCells(r.Group(host))...), size(host.Sent), size(host.Received)))
	}
	return rows
}

var groupHead = []string{"Mbit/s", "Slowest ÷ direct", "Median ÷ direct", "Stall s", "Finished"}

func groupCells(g swarm.Group) []string {
	slowest, median := "-", "-"
	if g.Finished > 0 {
		slowest, median = fmt.Sprintf("%.2f", g.Slowest), fmt.Sprintf("%.2f", g.Median)
	}
	return []string{fmt.Sprint(g.Rate), slowest, median, fmt.Sprintf("%.2f", g.StallSeconds), fmt.Sprintf("%d of %d", g.Finished, g.Finished+g.Cancelled)}
}
