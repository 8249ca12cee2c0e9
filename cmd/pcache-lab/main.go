// Command pcache-lab measures PCache: it describes traces, serves made-up
// objects, replays traces through proxies, runs clusters and simulates larger ones.
package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/pcache/pcache/internal/lab/bench"
	"github.com/pcache/pcache/internal/lab/fleet"
	"github.com/pcache/pcache/internal/lab/sim"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

type commandLine struct {
	JSON bool   `help:"Print one JSON object on standard output."`
	Seed uint64 `help:"Seed for Zipf traces and for dealing requests." default:"1"`

	Origin     originCommand     `cmd:"" help:"Serve made-up objects whose bytes a replay can verify."`
	Trace      traceCommand      `cmd:"" help:"Describe a trace."`
	Replay     replayCommand     `cmd:"" help:"Replay a trace through proxies, checking every body."`
	Cluster    clusterCommand    `cmd:"" help:"Run an origin and pcached nodes on loopback; with a trace, replay it and stop."`
	Containers containersCommand `cmd:"" help:"Run and test the cluster of docker-compose.yml; the Makefile calls these."`
	Relay      relayCommand      `cmd:"" help:"Pass connections on to one of the hosts behind a name."`
	Sim        simCommand        `cmd:"" help:"Simulate one overlay and placement on a trace."`
	Paper      paperCommand      `cmd:"" help:"Rerun a paper's experiments, as tables and plots."`
	Plan       planCommand       `cmd:"" help:"Size a cluster for an access log."`
	Bench      benchCommand      `cmd:"" help:"Measure pcached beside Squid, Traffic Server and nginx."`
	Swarm      swarmCommand      `cmd:"" help:"Spread a large file to hosts on shaped links (Linux, as root)."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// A closed pipe must not end the lab before it has cleaned up.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

// run executes a command line and returns the exit code.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var cli commandLine
	if len(args) == 0 {
		args = []string{"--help"}
	}
	lab := &lab{stdout: stdout, stderr: stderr}
	command, err := newParser(&cli, stdout, stderr).Parse(args)
	if err != nil {
		lab.notef("pcache-lab: %v (see pcache-lab --help)", err)
		return exitUsage
	}
	lab.json, lab.seed = cli.JSON, cli.Seed
	command.BindTo(ctx, (*context.Context)(nil))
	if err := command.Run(lab); err != nil {
		// Only the word changes, since other errors may be joined to an interruption.
		lab.notef("pcache-lab: %s", strings.ReplaceAll(err.Error(), context.Canceled.Error(), "interrupted"))
		return exitFailure
	}
	return 0
}

func newParser(cli *commandLine, stdout, stderr io.Writer) *kong.Kong {
	return kong.Must(cli,
		kong.Name("pcache-lab"),
		kong.Description("Measure PCache with real traces and real nodes."),
		kong.Writers(stdout, stderr),
		kong.Vars{"works": strings.Join(bench.WorkNames(), ", "), "faults": strings.Join(fleet.FaultNames(), ","), "overlays": names(sim.Overlays), "placements": names(sim.Placements), "papers": names(papers)},
		kong.Vars{"trace_help": "A log (BU, Common, Combined or Squid; plain or gzipped), " +
			"- for standard input, or zipf:ALPHA:OBJECTS:REQUESTS."},
	)
}

func names[T any](byName map[string]T) string {
	return strings.Join(slices.Sorted(maps.Keys(byName)), ",")
}

// lab is what every command shares: the common flags and the two outputs.
type lab struct {
	json           bool
	seed           uint64
	stdout, stderr io.Writer
}

// notef writes a line for people on standard error.
func (l *lab) notef(format string, args ...any) {
	_, _ = fmt.Fprintf(l.stderr, format+"\n", args...)
}
