package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/lab/replay"
)

// faults holds each by its name, in the order in which they are run. One
// returns when its cause is gone, even if it fails.
var faults = []fault{
	{"kill", (*drill).kill},
	{"pause", (*drill).pause},
	{"partition", (*drill).partition},
	{"restart", (*drill).rollingRestart},
	{"scale-up", (*drill).scaleUp},
	{"scale-down", (*drill).scaleDown},
}

type fault struct {
	name  string
	cause func(*drill, context.Context) error
}

// FaultNames lists the faults that Drill knows.
func FaultNames() (names []string) {
	for _, f := range faults {
		names = append(names, f.name)
	}
	return names
}

// victims returns a share of the nodes at random, and the others.
func (d *drill) victims(share float64) (chosen, spared []Container) {
	nodes := slices.Clone(d.nodes)
	d.random.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	count := portion(len(nodes), share)
	return nodes[:count], nodes[count:]
}

func portion(nodes int, share float64) int { return max(int(float64(nodes)*share), 1) }

func (d *drill) kill(ctx context.Context) error  { return d.takeOut(ctx, 0.3, "kill", "start") }
func (d *drill) pause(ctx context.Context) error { return d.takeOut(ctx, 0.2, "pause", "unpause") }

// takeOut applies one Docker command to a share of the nodes, and later another.
func (d *drill) takeOut(ctx context.Context, share float64, out, back string) error {
	chosen, spared := d.victims(share)
	if err := d.dealTo(spared); err != nil {
		return err
	}
	err := d.each(ctx, out, chosen)
	if err == nil {
		err = replay.Sleep(ctx, d.Hold)
	}
	return errors.Join(err, d.each(context.WithoutCancel(ctx), back, chosen))
}

// partition drops the packets between a third of the nodes and the rest. All keep their clients and the origin.
func (d *drill) partition(ctx context.Context) (err error) {
	const (
		table = "ip pcache_partition"
		// Declaring the table first makes its deletion succeed either way.
		heal = "table " + table + "\ndelete table " + table + "\n"
		cut  = "table " + table + " {\nchain input {\ntype filter hook input priority 0\nip saddr { %s } drop\n}\n}\n"
	)
	defer func() { err = errors.Join(err, d.filter(context.WithoutCancel(ctx), d.nodes, heal)) }()
	few, many := d.victims(1.0 / 3)
	for _, side := range [][2][]Container{{few, many}, {many, few}} {
		var others []string
		for _, c := range side[1] {
			others = append(others, c.IP)
		}
		if err := d.filter(ctx, side[0], heal+fmt.Sprintf(cut, strings.Join(others, ", "))); err != nil {
			return err
		}
	}
	if err := replay.Sleep(ctx, d.Hold); err != nil {
		return err
	}
	// A filter that let packets through would make the drill pass for nothing.
	return d.await(ctx, "nodes that miss the other side", len(few), joinTimeout(len(d.nodes)), func() (int, error) {
		return d.count(ctx, few, func(s status) bool { return s.ClusterSize < len(d.nodes) }), nil
	})
}

// filter loads nftables rules inside containers, where they cannot outlast them.
func (d *drill) filter(ctx context.Context, containers []Container, rules string) error {
	var group errgroup.Group
	group.SetLimit(atOnce)
	for _, c := range containers {
		group.Go(func() error {
			_, err := d.run(ctx, strings.NewReader(rules), "nsenter", fmt.Sprint("--target=", c.Pid), "--net", "nft", "-f", "-")
			return err
		})
	}
	return group.Wait()
}

// rollingRestart restarts a tenth of the nodes at a time, once the last tenth is ready.
func (d *drill) rollingRestart(ctx context.Context) error {
	all := d.nodes
	for batch := range slices.Chunk(all, portion(len(all), 0.1)) {
		inBatch := func(c Container) bool {
			return slices.ContainsFunc(batch, func(b Container) bool { return b.ID == c.ID })
		}
		if err := d.dealTo(slices.DeleteFunc(slices.Clone(d.nodes), inBatch)); err != nil {
			return err
		}
		var restarting errgroup.Group
		restarting.SetLimit(atOnce)
		for _, c := range batch {
			restarting.Go(func() error { return d.each(context.WithoutCancel(ctx), "restart", []Container{c}) })
		}
		if err := errors.Join(restarting.Wait(), d.refresh(ctx)); err != nil {
			return err
		}
		restarted := slices.DeleteFunc(slices.Clone(d.nodes), func(c Container) bool { return !inBatch(c) })
		if err := d.awaitAll(ctx, "restarted nodes ready", restarted, func(s status) bool { return s.Ready }); err != nil {
			return err
		}
	}
	return nil
}

// A quarter more, and then a fifth less, is as many as before.
const scaleUpShare, scaleDownShare = 0.25, 0.2

func (d *drill) scaleUp(ctx context.Context) error {
	d.want += portion(d.want, scaleUpShare)
	return d.scale(ctx, d.want, "--no-recreate")
}

func (d *drill) scaleDown(ctx context.Context) error {
	d.want -= portion(d.want, scaleDownShare)
	// Compose removes those with the highest numbers.
	if err := d.dealTo(d.nodes[:d.want]); err != nil {
		return err
	}
	return d.scale(ctx, d.want, "--no-recreate")
}
