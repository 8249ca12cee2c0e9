package node

import (
	"context"
	"crypto/x509"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/replicate"
	"github.com/pcache/pcache/internal/rules"
)

// Config is a node's settings, checked and parsed. docs/configuration.md describes them.
type Config struct {
	// Listen may have several addresses, with commas between them.
	Listen       string
	Admin        string
	AdminToken   string
	Dir          string
	Memory, Disk int64

	// Secrets is nil for a node that works alone.
	Secrets               []dht.Secret
	PeerListen, Advertise string
	Join                  []string
	// Weight is nil for the default.
	Weight *float64
	// UploadLimit is the bytes a second that go to peers, or zero for no limit.
	UploadLimit int64
	// AmpleRate, if set, is the bytes a second below which a source of pieces counts as slow.
	AmpleRate int64
	// ShareHosts lets other nodes see the hosts of this node's uncached traffic.
	ShareHosts bool
	// DialPeer, if set, makes the connections to other nodes.
	DialPeer func(ctx context.Context, network, address string) (net.Conn, error)

	Policy                      replicate.Policy
	ReplicasPerNode, TargetHops float64
	Interval                    time.Duration
	KeepLocal                   bool
	Links                       int

	AllowClients, AllowOrigins []netip.Prefix
	TunnelPorts                []uint16
	// OriginRoots is nil for the system's.
	OriginRoots *x509.CertPool
	// Upstream is nil if origins are dialled directly. LookupHost, if set, resolves the names that it will dial.
	Upstream   *origin.Upstream
	LookupHost func(ctx context.Context, network, host string) ([]netip.Addr, error)

	Rules rules.Set
	// Offline is for how long past its lifetime a copy under a rule answers while its origin is down.
	Offline time.Duration
	// Mirror holds the registries to serve, and MirrorCredentialsFrom the other machines that may send it credentials.
	Mirror                rules.Hosts
	MirrorCredentialsFrom []netip.Prefix
	// Authority is nil for the one in Dir.
	Authority *authority.Authority

	MaxConnections                            int
	HeaderTimeout, IdleTimeout, OriginTimeout time.Duration

	// AccessLog is a path, "-" for the standard output, or empty for none.
	AccessLog string
	Version   string
	Log       *slog.Logger
}

// ListenAddresses returns the proxy's addresses. The first is the one that the node gives as its own.
func (c *Config) ListenAddresses() []string { return strings.Split(c.Listen, ",") }

// Defaults returns the settings of a node that is given none, but for Dir.
func Defaults() Config {
	return Config{
		Listen: "127.0.0.1:3128", Admin: "127.0.0.1:9128", PeerListen: ":4128",
		Memory: 256 << 20, Disk: 10 << 30,
		Policy: replicate.MaxPerf, ReplicasPerNode: 200, TargetHops: 0.75,
		Interval: 5 * time.Second, KeepLocal: true, ShareHosts: true, Links: 64,
		TunnelPorts:    []uint16{80, 443},
		MaxConnections: 16384,
		HeaderTimeout:  30 * time.Second, IdleTimeout: 5 * time.Minute, OriginTimeout: 5 * time.Minute,
		Log: slog.Default(),
	}
}
