package dht

import (
	"crypto/ed25519"
	"errors"
	"log/slog"
	"net"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/gologshim"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/libp2p/go-libp2p/x/rate"
)

const (
	maxConns          = 4096
	maxHandshakes     = 1024
	maxConnsPerPeer   = 16
	maxStreams        = 16384 // in each direction
	maxStreamsPerPeer = 1024  // in each direction
	// window is what a stream may hold while its reader rests, and may queue ahead of other streams.
	// yamux would start at half of it, and never grow that on a link whose queue is full.
	window = 512 << 10

	// A connection that was quiet for keepAlive is pinged, and closed after
	// stallTimeout without an answer. Requests and gossip find a silent peer
	// sooner, and frequent pings would be most of what an idle cluster does.
	// Some clouds forget a connection after four minutes.
	keepAlive    = 230 * time.Second
	stallTimeout = 20 * time.Second
	// rttInterval is how often yamux measures the round trip by which it grows
	// a stream's window. Its default would triple an idle node's traffic.
	rttInterval = 10 * time.Minute
)

// assemble builds a libp2p host from its parts. The usual constructor would
// link QUIC, WebRTC, relays and NAT traversal into every node.
func (o *instance) assemble(key crypto.PrivKey) error {
	// Failures reach this package as errors. libp2p's own variable still
	// turns its log on.
	if os.Getenv("GOLOG_LOG_LEVEL") == "" {
		gologshim.SetDefaultHandler(slog.DiscardHandler)
	}
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: newMuxer()}}
	tls, err := libp2ptls.New(admissionProtocol, key, muxers)
	if err != nil {
		return err
	}
	security := &admission{SecureTransport: tls, secrets: o.secrets, ownAddrs: o.ownAddrs, dialledBy: o.noteProbe, log: o.log}

	resources, err := newResourceManager()
	if err != nil {
		return err
	}
	o.closers = append(o.closers, resources)
	up, err := upgrader.New([]sec.SecureTransport{security}, muxers, nil, resources, nil,
		upgrader.WithAcceptTimeout(handshakeTimeout))
	if err != nil {
		return err
	}
	o.transport = &tcpTransport{upgrader: up, resources: resources, listener: o.listener, dial: o.cfg.Dial, secrets: o.secrets, handshakes: map[*socket]peer.ID{}}
	if o.transport.dial == nil {
		o.transport.dial = new(net.Dialer).DialContext
	}

	self := peer.ID(o.id)
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return err
	}
	o.closers = append(o.closers, peers)
	if err := peers.AddPrivKey(self, key); err != nil {
		return err
	}
	bus := eventbus.NewBus()
	o.swarm, err = swarm.NewSwarm(self, peers, bus,
		swarm.WithResourceManager(resources),
		swarm.WithDialTimeout(handshakeTimeout),
		swarm.WithDialTimeoutLocal(handshakeTimeout),
		// Redialling dead members would get all of IPv6 written off.
		swarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return err
	}
	o.closers = append(o.closers, o.swarm)
	if err := o.swarm.AddTransport(o.transport); err != nil {
		return err
	}
	o.host = blankhost.NewBlankHost(o.swarm, blankhost.WithEventBus(bus))
	if o.host == nil {
		return errors.New("libp2p could not make a host")
	}
	return nil
}

func (i identity) key() (crypto.PrivKey, ID, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(i.Seed))
	if err != nil {
		return nil, "", err
	}
	id, err := peer.IDFromPrivateKey(key)
	return key, ID(id), err
}

func newMuxer() *yamux.Transport {
	muxer := *yamux.DefaultTransport
	muxer.InitialStreamWindowSize, muxer.MaxStreamWindowSize = window, window
	muxer.KeepAliveInterval = keepAlive
	muxer.ConnectionWriteTimeout = stallTimeout
	muxer.MeasureRTTInterval = rttInterval
	return &muxer
}

// newResourceManager limits totals and single peers, but not addresses: a
// whole office or container host may share one.
func newResourceManager() (network.ResourceManager, error) {
	limits := rcmgr.PartialLimitConfig{
		System:    rcmgr.ResourceLimits{Conns: maxConns, StreamsInbound: maxStreams, StreamsOutbound: maxStreams},
		Transient: rcmgr.ResourceLimits{ConnsInbound: maxHandshakes},
		PeerDefault: rcmgr.ResourceLimits{
			Conns:           maxConnsPerPeer,
			StreamsInbound:  maxStreamsPerPeer,
			StreamsOutbound: maxStreamsPerPeer,
		},
	}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)),
		rcmgr.WithLimitPerSubnet([]rcmgr.ConnLimitPerSubnet{}, []rcmgr.ConnLimitPerSubnet{}), // nil means the default
		rcmgr.WithConnRateLimiters(&rate.Limiter{}),
		rcmgr.WithMetricsDisabled())
}
