// Command pcached runs a PCache node: an HTTP forward proxy that shares its
// cache with the other nodes of a cluster.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/alecthomas/kong"
	_ "golang.org/x/crypto/x509roots/fallback" // for an image with no roots of its own

	"github.com/pcache/pcache/internal/node"
)

// drainTime is how long requests may take to finish after SIGTERM. It is under
// the ten seconds that Docker waits.
const drainTime = 8 * time.Second

// release is set by the linker for a packaged build.
var release string

type commandLine struct {
	Settings settings `embed:""`

	Run     runCommand     `cmd:"" default:"1" help:"Run a node (the default)."`
	Secret  secretCommand  `cmd:"" help:"Print a new cluster secret."`
	Status  statusCommand  `cmd:"" help:"Show the running node and its view of the cluster."`
	Ready   readyCommand   `cmd:"" help:"Exit with 0 if the running node has joined, as a health check."`
	Locate  locateCommand  `cmd:"" help:"Show a URL's home, holders, version and rate."`
	Ls      lsCommand      `cmd:"" help:"List what the cluster holds."`
	Members membersCommand `cmd:"" help:"List the cluster's members."`
	Warm    warmCommand    `cmd:"" help:"Fetch URLs or images into the cluster, and pin them if asked."`
	Unpin   unpinCommand   `cmd:"" help:"Let a pinned URL or image be evicted like any other."`
	Purge   purgeCommand   `cmd:"" help:"Remove a URL, or all that have a prefix, from the whole cluster."`
	Presets presetsCommand `cmd:"" help:"List the presets, with their hosts and rules."`
	CA      caCommand      `cmd:"" name:"ca" help:"Print the certificate that clients must trust for --intercept."`
	Env     envCommand     `cmd:"" help:"Print the variables that point tools at the running node and make them trust it."`
	Exec    execCommand    `cmd:"" help:"Run a command with those variables."`
	Doctor  doctorCommand  `cmd:"" help:"Check the settings, ports, folder, cluster and clock, and say how to mend what fails."`
	Group   groupCommand   `cmd:"" hidden:"" help:"Run several nodes in this process, for pcache-lab."`
	Version versionCommand `cmd:"" help:"Print the release."`
}

func main() {
	if err := execute(os.Args[1:], os.Getenv, os.Stdout); err != nil {
		note("%v", err)
		if exit, ok := errors.AsType[exitError](err); ok {
			os.Exit(exit.code)
		}
		os.Exit(1)
	}
}

func execute(args []string, getenv func(string) string, out io.Writer) error {
	_, command, err := parse(args, getenv)
	if err != nil {
		return err
	}
	command.BindTo(out, (*io.Writer)(nil))
	return command.Run()
}

func parse(args []string, getenv func(string) string) (*settings, *kong.Context, error) {
	var line commandLine
	own := args
	if end := slices.Index(args, "--"); end >= 0 { // the rest is exec's command
		own = args[:end]
	}
	sources := newSources(own, getenv)
	parser, err := kong.New(&line,
		kong.Name("pcached"),
		kong.Description("A caching HTTP proxy that shares its cache with its peers.\n\n"+
			"Every flag is also an environment variable (--peer-listen is PCACHE_PEER_LISTEN) and a key of the --config file. "+
			"The cluster's secret comes from PCACHE_SECRET or --secret-file."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.Resolvers(sources), kong.Bind(&line.Settings), defaultValues(),
	)
	if err != nil {
		return nil, nil, err
	}
	command, err := parser.Parse(args)
	if err != nil && !utf8.ValidString(err.Error()) { // kong took a character's first byte for a short flag
		err = withOddCharacter(errors.New(strings.ToValidUTF8(err.Error(), "?")), strings.Join(args, " "))
	}
	if err != nil {
		return nil, nil, sources.explain(err)
	}
	line.Settings.sources = sources
	if sources.file != nil {
		line.Settings.rules = sources.file.rules
	}
	// A flag beats the environment, which beats the file.
	if line.Settings.SecretFile == "" || sources.given["secret-file"].source == fromFile {
		line.Settings.secretText = getenv("PCACHE_SECRET")
	}
	return &line.Settings, command, nil
}

type runCommand struct{}

func (runCommand) Run(s *settings, line *kong.Context) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	s.applyLogLevel()
	cfg, err := s.nodeConfig()
	if err != nil {
		return err
	}
	s.logWarnings(&cfg)
	// net/http logs stray bytes from origins by itself.
	slog.SetDefault(cfg.Log)
	slog.SetLogLoggerLevel(slog.LevelDebug)
	signalled, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	takeHalfTheCores()
	n, err := node.Start(cfg)
	if err != nil {
		return err
	}
	debug.FreeOSMemory() // reading a large folder leaves more garbage than index
	limitGarbage()
	cfg.Log.Info("serving", "version", cfg.Version, "proxy", n.ProxyAddr().String(), "admin", n.AdminAddr().String(), "peer", n.PeerAddr(), "dir", cfg.Dir)
	for serving := true; serving; {
		select {
		case <-hangups:
			reload(n, line, s.sources.getenv, &cfg)
		case <-signalled.Done():
			cfg.Log.Info("draining")
			serving = false
		case err = <-n.Failed():
			serving = false
		}
	}
	stop() // a second signal ends the process at once
	drain, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	if closeErr := n.Shutdown(drain); closeErr != nil {
		cfg.Log.Warn("did not stop cleanly", "error", closeErr)
	}
	return err
}

// takeHalfTheCores leaves the rest to the machine's own work. Idle threads spin
// in search of some, so fewer also make each request cheaper.
func takeHalfTheCores() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), (runtime.NumCPU()+1)/2))
	}
}

type versionCommand struct{}

func (versionCommand) Run(out io.Writer) error {
	_, err := fmt.Fprintln(out, "pcached", version())
	return err
}

// note tells the user something beside a command's output.
func note(format string, args ...any) { fmt.Fprintf(os.Stderr, "pcached: "+format+"\n", args...) }

func version() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "v0.0.0-devel"
}
