// Package dht is the overlay: it admits the nodes that hold the cluster's
// secret, keeps a Kademlia table of the live ones, and opens streams to them.
// It alone imports libp2p, and it knows nothing of HTTP.
//
// A node that passed admission is a member for as long as it is connected, and
// is in the table if its bucket has room. One that leaves or is suspected
// becomes an absentee, which is probed until it returns. Lookups serve only to
// make connections; requests route on Peers.
package dht

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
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

// Config describes a node's place in the overlay.
type Config struct {
	Secret Secret
	// Listen is a host:port. An empty host means every address, and port 0 any port.
	Listen string
	// Advertise, if set, is the only host:port that members are told.
	Advertise string
	// Join lists members as host:port. A name may stand for many, or for this node.
	Join []string
	// Dir keeps the identity and the known peers. If empty, nothing is kept.
	Dir string
	// Log may be nil.
	Log *slog.Logger
	// Dial makes every outgoing connection. If nil, the system's dialer does.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Handler gets each stream that a member opens, in a goroutine of its own,
	// and must close or reset it.
	Handler func(Stream)
}

// Overlay is one node's view of the cluster. It is safe for concurrent use.
type Overlay struct {
	cfg        Config
	log        *slog.Logger
	id         ID
	born       time.Time
	folder     *folder
	remembered []Contact

	listener  net.Listener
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

	mu     sync.Mutex
	table  table
	absent map[ID]*absentee
	kept   map[ID]bool

	changed    chan struct{} // Peers changed, for the caller
	unsaved    chan struct{} // the same, for the folder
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

// New loads the node's identity and binds its port. Nothing is accepted or
// dialled before Start.
func New(cfg Config) (*Overlay, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	listener, err := listen(cfg.Listen)
	if err != nil {
		return nil, err
	}
	o := &Overlay{
		cfg:        cfg,
		log:        cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)),
		listener:   listener,
		absent:     make(map[ID]*absentee),
		changed:    make(chan struct{}, 1),
		unsaved:    make(chan struct{}, 1),
		seeded:     make(chan struct{}, 1),
		emptied:    make(chan struct{}, 1),
		stale:      make(chan struct{}, 1),
		retrySlots: make(chan struct{}, maxRetries),
	}
	o.ctx, o.cancel = context.WithCancel(context.Background())
	o.view.Store(&view{})
	if err := o.build(); err != nil {
		return nil, errors.Join(fmt.Errorf("set up the overlay: %w", err), o.Close())
	}
	return o, nil
}

func (cfg Config) check() error {
	if cfg.Advertise != "" {
		if _, err := toMultiaddr(cfg.Advertise); err != nil {
			return fmt.Errorf("address to advertise: %w", err)
		}
	}
	for _, address := range cfg.Join {
		if _, err := toMultiaddr(address); err != nil {
			return fmt.Errorf("address to join: %w", err)
		}
	}
	return nil
}

func (o *Overlay) build() error {
	o.folder = &folder{path: o.cfg.Dir, log: o.log}
	identity := o.folder.identity()
	key, id, err := identity.key()
	if err != nil {
		return err
	}
	o.id, o.born = id, identity.Born
	o.remembered = slices.DeleteFunc(o.folder.peers(), func(c Contact) bool { return c.ID == id })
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
	o.host.SetStreamHandler(partProtocol, o.servePart)
	if o.cfg.Handler != nil {
		o.host.SetStreamHandler(appProtocol, o.serveApp)
	}
	return nil
}

// Start begins to accept members and to join, in the background.
func (o *Overlay) Start() { o.startOnce.Do(o.start) }

func (o *Overlay) start() {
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

// Close saves the known peers and leaves the cluster. Open streams fail, but
// it does not wait for the handlers that hold them.
func (o *Overlay) Close() error {
	var err error
	o.closeOnce.Do(func() {
		o.startOnce.Do(func() {}) // waits for a Start under way, and bars a later one
		o.life.Lock()
		wasRunning := o.running
		o.running = false
		o.life.Unlock()
		o.cancel()
		// The port closes first, so that the members' redials are refused.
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
func (o *Overlay) spawn(task func()) bool {
	o.life.Lock()
	defer o.life.Unlock()
	if o.running {
		o.tasks.Go(task)
	}
	return o.running
}

func (o *Overlay) isRunning() bool {
	o.life.Lock()
	defer o.life.Unlock()
	return o.running
}

// keepSaved writes the known peers as they change, since a node may be killed.
func (o *Overlay) keepSaved() {
	for sleep(o.ctx, choreInterval, o.unsaved) {
		o.folder.savePeers(o.known())
		sleep(o.ctx, saveGap*time.Duration(1+len(o.Peers())/sparseBucket), nil)
	}
}

func (o *Overlay) doChores() {
	for sleep(o.ctx, jitter(choreInterval), nil) {
		o.readInterfaces()
		o.mu.Lock()
		o.publish() // Lost forgets with time
		o.mu.Unlock()
		o.closeTwins(time.Now())
		o.trim(maxExtras, time.Now())
	}
}

// Self returns this node as members know it.
func (o *Overlay) Self() Contact { return *o.self.Load() }

// Addr returns the bound host:port.
func (o *Overlay) Addr() string { return o.listener.Addr().String() }

// Born returns when this node's identity was made.
func (o *Overlay) Born() time.Time { return o.born }

// Ready reports whether the first join has filled the table, or the node is
// alone by design: it has no join address but its own. Once true, it stays so.
func (o *Overlay) Ready() bool { return o.joined.Load() || o.alone.Load() }

// Connections returns how many connections are open.
func (o *Overlay) Connections() int { return len(o.swarm.Conns()) }
