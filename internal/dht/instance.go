package dht

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/network"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	choreInterval = 30 * time.Second
	// saveGap is the least time between writes of the known peers. It grows with the table, where one more matters less.
	saveGap = 500 * time.Millisecond
)

// instance is an Overlay under one identity, which libp2p cannot change in a running host.
type instance struct {
	cfg        Config
	log        *slog.Logger
	id         ID
	born       time.Time
	folder     *folder
	secrets    func() []Secret
	remembered []Contact
	foundClone func(finder *instance, address string)
	// probes holds a flag for the throwaway id of each probe under way, set if it reaches this node.
	probes sync.Map

	listener  *sharedListener
	transport *tcpTransport
	swarm     *swarm.Swarm
	host      *blankhost.BlankHost
	kad       *kad.IpfsDHT
	closers   []io.Closer // in the order of their making

	ips       atomic.Pointer[[]netip.Addr]
	self      atomic.Pointer[Contact]
	view      atomic.Pointer[view]
	joined    atomic.Bool
	alone     atomic.Bool
	recalling atomic.Bool // standAlone is waiting for remembered members

	mu      sync.Mutex
	table   table
	absent  map[ID]*absentee
	kept    map[ID]bool
	checked map[string]time.Time // until when an address is not checked for a clone again

	changed    chan struct{} // Peers or Lost changed, for the caller
	unsaved    chan struct{} // Peers changed, for the folder
	seeded     chan struct{} // the table got its first member
	emptied    chan struct{} // Peers lost its last
	stale      chan struct{} // the table may lack members that routing needs
	retrySlots chan struct{}

	ctx       context.Context
	cancel    context.CancelFunc
	startOnce sync.Once
	closeOnce sync.Once
	life      sync.Mutex // orders spawn and Close; may be taken under mu
	running   bool
	tasks     sync.WaitGroup
}

// newInstance builds an instance for owner. Nothing is accepted or dialled before Start.
func newInstance(owner *Overlay, identity identity, remembered []Contact) (*instance, error) {
	o := &instance{
		cfg:        owner.cfg,
		log:        owner.cfg.Log,
		folder:     owner.folder,
		secrets:    func() []Secret { return *owner.secrets.Load() },
		listener:   &sharedListener{TCPListener: owner.listener},
		foundClone: owner.giveWay,
		checked:    make(map[string]time.Time),
		absent:     make(map[ID]*absentee),
		changed:    owner.changed,
		unsaved:    make(chan struct{}, 1),
		seeded:     make(chan struct{}, 1),
		emptied:    make(chan struct{}, 1),
		stale:      make(chan struct{}, 1),
		retrySlots: make(chan struct{}, maxRetries),
	}
	o.ctx, o.cancel = context.WithCancel(context.Background())
	o.view.Store(&view{})
	if err := o.build(identity, remembered); err != nil {
		return nil, errors.Join(fmt.Errorf("set up the overlay: %w", err), o.stop())
	}
	return o, nil
}

func (o *instance) build(identity identity, remembered []Contact) error {
	key, id, err := identity.key()
	if err != nil {
		return err
	}
	o.id, o.born = id, identity.Born
	o.remembered = slices.DeleteFunc(remembered, func(c Contact) bool { return c.ID == id })
	o.readInterfaces()

	if err := o.assemble(key); err != nil {
		return err
	}
	if o.kad, err = o.newKademlia(); err != nil {
		return err
	}
	o.closers = append(o.closers, o.kad)
	o.table = table{self: id.Key(), routing: o.kad.RoutingTable(), members: make(map[ID]*member)}

	o.swarm.Notify(&network.NotifyBundle{ConnectedF: o.connected, DisconnectedF: o.disconnected})
	o.host.SetStreamHandler(pingProtocol, servePing)
	o.host.SetStreamHandler(proveProtocol, o.serveProof)
	o.host.SetStreamHandler(partProtocol, o.servePart)
	if o.cfg.Handler != nil {
		o.host.SetStreamHandler(appProtocol, o.serveApp)
	}
	return nil
}

// Start begins to accept members and to join, in the background.
func (o *instance) Start() { o.startOnce.Do(o.start) }

func (o *instance) start() {
	o.life.Lock()
	o.running = true
	o.life.Unlock()

	o.mu.Lock()
	for _, c := range o.remembered {
		o.miss(c)
	}
	o.mu.Unlock()

	addr, err := manet.FromNetAddr(o.listener.Addr())
	if err == nil {
		err = o.swarm.AddListenAddr(addr)
	}
	if err != nil {
		o.log.Error("cannot accept members", "err", err)
	}
	if len(o.cfg.Join) == 0 {
		o.standAlone()
	}
	o.spawn(o.keepJoined)
	o.spawn(o.keepFresh)
	o.spawn(o.keepSaved)
	o.spawn(o.doChores)
}

// Close stops the instance and closes the port.
func (o *instance) Close() error {
	// The port closes first, so that the members' redials are refused.
	_ = o.listener.TCPListener.Close()
	return o.stop()
}

// stop saves the known peers and leaves the cluster. The port stays bound.
func (o *instance) stop() error {
	var err error
	o.closeOnce.Do(func() {
		o.startOnce.Do(func() {}) // waits for a Start under way, and bars a later one
		o.life.Lock()
		wasRunning := o.running
		o.running = false
		o.life.Unlock()
		o.cancel()
		_ = o.listener.Close()
		for _, c := range slices.Backward(o.closers) {
			err = errors.Join(err, c.Close())
		}
		o.tasks.Wait()
		if wasRunning {
			o.folder.savePeers(o.known())
		}
	})
	return err
}

// spawn runs task in a goroutine that Close waits for, if the overlay is running.
func (o *instance) spawn(task func()) bool {
	o.life.Lock()
	defer o.life.Unlock()
	if o.running {
		o.tasks.Go(task)
	}
	return o.running
}

func (o *instance) isRunning() bool {
	o.life.Lock()
	defer o.life.Unlock()
	return o.running
}

// keepSaved writes the known peers as they change, since a node may be killed.
func (o *instance) keepSaved() {
	for sleep(o.ctx, choreInterval, o.unsaved) {
		o.folder.savePeers(o.known())
		sleep(o.ctx, saveGap*time.Duration(1+2*len(o.Peers())/BucketSize), nil)
	}
}

func (o *instance) doChores() {
	for sleep(o.ctx, jitter(choreInterval), nil) {
		o.readInterfaces()
		o.mu.Lock()
		o.publish() // Lost forgets with time
		o.mu.Unlock()
		o.closeTwins(time.Now())
		o.trim(maxExtras, time.Now())
		o.askForClones()
	}
}

func (o *instance) Self() Contact { return *o.self.Load() }

func (o *instance) Addr() string { return o.listener.Addr().String() }

func (o *instance) Ready() bool { return o.joined.Load() || o.alone.Load() }

func (o *instance) Connections() int { return len(o.swarm.Conns()) }
