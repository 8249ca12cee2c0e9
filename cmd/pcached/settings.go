package main

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/alecthomas/kong"
	"github.com/dustin/go-humanize"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/replicate"
	"github.com/pcache/pcache/internal/rules"
)

// settings holds every flag.
type settings struct {
	Config string `placeholder:"FILE" help:"A TOML file of settings."`

	Listen     addresses     `group:"Node" default:"${listen}" help:"The proxy's address, or several with commas between them."`
	Admin      address       `group:"Node" default:"${admin}" help:"The address of the metrics and the API."`
	AdminToken string        `group:"Node" placeholder:"TOKEN" help:"Lets other machines list, warm and purge through the admin port."`
	Dir        string        `group:"Node" placeholder:"DIR" help:"The node's own folder (default: pcache in the user's cache folder)."`
	Memory     size          `group:"Node" default:"${memory}" help:"The size of the store in memory."`
	Disk       size          `group:"Node" default:"${disk}" help:"The size of the store on disk; 0 keeps objects in memory only."`
	Offline    time.Duration `group:"Node" default:"0" help:"For how long past its lifetime a copy under a preset or rule answers while its origin cannot be reached."`
	AccessLog  string        `group:"Node" placeholder:"FILE" help:"Log every request there in Squid's format; - is the standard output."`
	LogLevel   string        `group:"Node" default:"info" enum:"debug,info,warn,error" help:"One of ${enum}."`
	LogFormat  string        `group:"Node" default:"text" enum:"text,json" help:"One of ${enum}."`

	SecretFile  string    `group:"Cluster" placeholder:"FILE" help:"A file with the cluster's secret, or with several, one a line. Without a secret the node works alone."`
	PeerListen  address   `group:"Cluster" default:"${peer_listen}" help:"The address for other nodes."`
	Advertise   address   `group:"Cluster" placeholder:"HOST:PORT" help:"The address that other nodes should dial, where it differs."`
	UploadLimit size      `group:"Cluster" default:"0" help:"The bytes a second that this node sends to its peers; 0 is no limit."`
	Weight      *float64  `group:"Cluster" placeholder:"NUMBER" help:"This node's share of the cluster's objects, relative to the others'; at 0 it is given none (default: its store in GiB)."`
	ShareHosts  bool      `group:"Cluster" default:"true" help:"Tell other nodes' dashboards the hosts of this node's uncached traffic (default: true)."`
	Join        []address `group:"Cluster" placeholder:"HOST:PORT" help:"Any members of the cluster."`

	Policy          string        `group:"Replicas" default:"${policy}" enum:"max-perf,min-cost,off" help:"One of ${enum}."`
	ReplicasPerNode float64       `group:"Replicas" default:"${replicas}" help:"The budget of max-perf, in objects of average cost."`
	TargetHops      float64       `group:"Replicas" default:"${hops}" help:"The mean hops that min-cost holds."`
	Interval        time.Duration `group:"Replicas" default:"${interval}" help:"The control loop's period, at least 1s."`
	KeepLocal       bool          `group:"Replicas" default:"true" help:"Keep a copy of what this node's clients fetch (default: true)."`
	Links           int           `group:"Replicas" default:"${links}" help:"How many popular homes to link to, beside the routing table."`

	Intercept      []string `group:"HTTPS and the network" placeholder:"HOST" help:"Hosts whose HTTPS is cached (*.example.org), or the presets ${presets} and all."`
	Mirror         []string `group:"HTTPS and the network" placeholder:"HOST" help:"Image registries that the proxy's port also serves as a plain-HTTP mirror, or the preset oci."`
	CACert         string   `group:"HTTPS and the network" name:"ca-cert" placeholder:"FILE" help:"An organisation's CA certificate, in place of the node's own."`
	CAKey          string   `group:"HTTPS and the network" name:"ca-key" placeholder:"FILE" help:"Its key."`
	OriginCA       string   `group:"HTTPS and the network" name:"origin-ca" placeholder:"FILE" help:"Roots to trust for origins, beside the system's."`
	UpstreamProxy  string   `group:"HTTPS and the network" placeholder:"URL" help:"A parent proxy, as http://user:password@host:port."`
	UpstreamExcept []string `group:"HTTPS and the network" placeholder:"HOST" help:"Hosts and CIDRs to reach without the parent."`

	AllowClients          []network     `group:"Guards and limits" placeholder:"CIDR" help:"Who may use the proxy, beside this machine."`
	AllowOrigins          []network     `group:"Guards and limits" placeholder:"CIDR" help:"Private, loopback or link-local ranges to treat as public origins."`
	MirrorCredentialsFrom []network     `group:"Guards and limits" placeholder:"CIDR" help:"Who may send credentials to the mirror, beside this machine."`
	TunnelPorts           []port        `group:"Guards and limits" default:"${tunnel_ports}" help:"The ports that other machines' clients may CONNECT to, or reach through the mirror."`
	MaxConnections        int           `group:"Guards and limits" default:"${connections}" help:"The most client connections."`
	HeaderTimeout         time.Duration `group:"Guards and limits" default:"${header_timeout}" help:"The time that a client has to send a request's head."`
	IdleTimeout           time.Duration `group:"Guards and limits" default:"${idle_timeout}" help:"How long a client may do nothing."`
	OriginTimeout         time.Duration `group:"Guards and limits" default:"${origin_timeout}" help:"How long an origin may take to answer."`

	sources    *sources
	secretText string
	rules      []rules.Group
}

// defaultValues fills the flags' defaults from the node's.
func defaultValues() kong.Vars {
	d := node.Defaults()
	return kong.Vars{
		"listen": d.Listen, "admin": d.Admin, "peer_listen": d.PeerListen, "memory": formatSize(d.Memory), "disk": formatSize(d.Disk),
		"presets": strings.Join(rules.PresetNames(), ", "),
		"policy":  string(d.Policy), "replicas": fmt.Sprint(d.ReplicasPerNode), "hops": fmt.Sprint(d.TargetHops),
		"interval": d.Interval.String(), "links": fmt.Sprint(d.Links),
		"tunnel_ports": strings.ReplaceAll(strings.Trim(fmt.Sprint(d.TunnelPorts), "[]"), " ", ","), "connections": fmt.Sprint(d.MaxConnections),
		"header_timeout": d.HeaderTimeout.String(), "idle_timeout": d.IdleTimeout.String(), "origin_timeout": d.OriginTimeout.String(),
	}
}

func formatSize(bytes int64) string {
	return strings.ReplaceAll(humanize.IBytes(uint64(bytes)), " ", "")
}

// Limits of the settings.
const (
	minInterval, maxInterval = time.Second, time.Hour
	maxLinks                 = 1024
)

// check finds the values that parse but make no sense.
func (s *settings) check() error {
	var errs []error
	need := func(ok bool, flag, rule string) {
		if !ok {
			errs = append(errs, fmt.Errorf("--%s: %s", flag, rule))
		}
	}
	need(s.Listen != "", "listen", "must not be empty")
	need(s.Admin != "", "admin", "must not be empty")
	need(s.PeerListen != "", "peer-listen", "must not be empty")
	need(s.Advertise == "" || s.Advertise.dialable(), "advertise", "needs a host and a port other than 0")
	need(s.UploadLimit == 0 || s.UploadLimit >= 16<<10, "upload-limit", "needs a size with its unit, such as 2MiB, of at least 16KiB")
	need(!s.Advertise.wildcard(), "advertise", "needs an address that other machines can dial, not a wildcard")
	for _, member := range s.Join {
		need(member == "" || member.dialable(), "join", fmt.Sprintf("%q needs a host and a port other than 0", member))
	}
	need(s.ReplicasPerNode >= 0 && s.ReplicasPerNode < math.MaxInt32, "replicas-per-node", "must be a number from 0 up")
	need(s.Weight == nil || *s.Weight >= 0 && *s.Weight <= placement.MaxWeight, "weight", "must be a number from 0 to 1000000000")
	need(s.TargetHops > 0 && s.TargetHops < math.MaxInt32, "target-hops", "must be a number above 0")
	need(s.Interval >= minInterval && s.Interval <= maxInterval, "interval", "must be from 1s to 1h")
	need(s.Links >= 0 && s.Links <= maxLinks, "links", fmt.Sprintf("must be from 0 to %d", maxLinks))
	need(s.Offline >= 0, "offline", "must be a time from 0 up, such as 72h")
	need(s.MaxConnections > 0, "max-connections", "must be above 0")
	need(s.HeaderTimeout > 0, "header-timeout", "must be above 0")
	need(s.IdleTimeout > 0, "idle-timeout", "must be above 0")
	need(s.OriginTimeout > 0, "origin-timeout", "must be above 0")
	return errors.Join(errs...)
}

// nodeConfig checks the settings and reads the files that they name.
func (s *settings) nodeConfig() (cfg node.Config, err error) {
	defer func() {
		if err != nil {
			err = s.sources.explain(err)
		}
	}()
	if err := s.check(); err != nil {
		return cfg, err
	}
	cfg = node.Config{
		Listen: string(s.Listen), Admin: string(s.Admin), AdminToken: s.AdminToken, Memory: int64(s.Memory), Disk: int64(s.Disk),
		PeerListen: string(s.PeerListen), Advertise: string(s.Advertise), UploadLimit: int64(s.UploadLimit), Weight: s.Weight,
		Policy: replicate.Policy(s.Policy), ReplicasPerNode: s.ReplicasPerNode, TargetHops: s.TargetHops,
		Interval: s.Interval, KeepLocal: s.KeepLocal, Links: s.Links, Offline: s.Offline, ShareHosts: s.ShareHosts,
		AllowClients: prefixes(s.AllowClients), AllowOrigins: prefixes(s.AllowOrigins),
		MaxConnections: s.MaxConnections, HeaderTimeout: s.HeaderTimeout, IdleTimeout: s.IdleTimeout, OriginTimeout: s.OriginTimeout,
		AccessLog: s.AccessLog, Version: version(), Log: s.logger(),
	}
	for _, member := range s.Join {
		if member != "" {
			cfg.Join = append(cfg.Join, string(member))
		}
	}
	for _, p := range s.TunnelPorts {
		cfg.TunnelPorts = append(cfg.TunnelPorts, uint16(p))
	}
	if cfg.Dir, err = s.folder(); err != nil {
		return cfg, err
	}
	if err := s.network(&cfg); err != nil {
		return cfg, err
	}
	if cfg.Secrets, err = s.secrets(); err != nil {
		return cfg, err
	}
	if cfg.Secrets == nil && len(cfg.Join) > 0 {
		return cfg, errors.New("--join needs the cluster's secret, in PCACHE_SECRET or --secret-file; `pcached secret` makes one")
	}
	return cfg, nil
}

func (s *settings) folder() (string, error) {
	if s.Dir != "" {
		return kong.ExpandPath(s.Dir), nil
	}
	dir, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("--dir is needed, as this user has no cache folder: %w", err)
	}
	return filepath.Join(dir, "pcache"), nil
}

// secrets returns nil if none is given.
func (s *settings) secrets() ([]dht.Secret, error) {
	name, text := "PCACHE_SECRET", s.secretText
	if text == "" {
		if s.SecretFile == "" {
			return nil, nil
		}
		content, err := readSmallFile(s.SecretFile)
		if err != nil {
			return nil, fmt.Errorf("--secret-file: %w", err)
		}
		name, text = "--secret-file", string(content)
	}
	secrets, err := dht.ParseSecrets(text)
	if err != nil {
		return nil, withOddCharacter(fmt.Errorf("%s: %w", name, err), strings.TrimSpace(text))
	}
	return secrets, nil
}

// logLevel is shared by the process's loggers, so that a reload can change it.
var logLevel slog.LevelVar

func (s *settings) applyLogLevel() { _ = logLevel.UnmarshalText([]byte(s.LogLevel)) } // cannot fail, as the flag is an enum

func (s *settings) logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: &logLevel}
	if s.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
