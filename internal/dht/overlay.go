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
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/keyspace"
)

// Config describes a node's place in the overlay.
type Config struct {
	// Secrets are all accepted. The first is offered first.
	Secrets []Secret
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
	// Cloned, if set, is called after the node gave up an identity that another node has too.
	Cloned func()
	// Handler gets each stream that a member opens, in a goroutine of its own,
	// and must close or reset it.
	Handler func(Stream)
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

// Overlay is one node's view of the cluster. It is safe for concurrent use.
// Its identity changes if another node turns out to have the same one.
type Overlay struct {
	cfg      Config
	folder   *folder
	listener *net.TCPListener
	changed  chan struct{}
	current  atomic.Pointer[instance]
	secrets  atomic.Pointer[[]Secret]

	mu     sync.Mutex // orders Close and a change of identity
	closed bool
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
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	o := &Overlay{cfg: cfg, folder: &folder{path: cfg.Dir, log: cfg.Log}, listener: listener, changed: make(chan struct{}, 1)}
	o.secrets.Store(&cfg.Secrets)
	first, err := newInstance(o, o.folder.identity(), o.folder.peers())
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	o.current.Store(first)
	return o, nil
}

// Start begins to accept members and to join, in the background.
func (o *Overlay) Start() { o.current.Load().Start() }

// Close saves the known peers and leaves the cluster. Open streams fail, but
// it does not wait for the handlers that hold them.
func (o *Overlay) Close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	return o.current.Load().Close()
}

// SetSecrets replaces Config.Secrets. Members that were admitted by a dropped one must prove another, or are cut off.
func (o *Overlay) SetSecrets(secrets []Secret) {
	o.secrets.Store(&secrets)
	current := o.current.Load()
	for _, conn := range current.swarm.Conns() {
		current.checkSecret(conn)
	}
}

// Self returns this node as members know it now.
func (o *Overlay) Self() Contact { return o.current.Load().Self() }

// Addr returns the bound host:port.
func (o *Overlay) Addr() string { return o.current.Load().Addr() }

// Born returns when the first identity in this node's folder was made.
func (o *Overlay) Born() time.Time { return o.current.Load().born }

// Ready reports whether the first join has filled the table, or the node is
// alone by design: it has no join address but its own. Once true, it stays so.
func (o *Overlay) Ready() bool { return o.current.Load().Ready() }

// Connections returns how many connections are open.
func (o *Overlay) Connections() int { return o.current.Load().Connections() }

// Changed is signalled after Peers or Lost changed. It serves one consumer.
func (o *Overlay) Changed() <-chan struct{} { return o.changed }

// Peers returns the live members of the Kademlia table, nearest first. The
// slice is shared, and must not be changed.
func (o *Overlay) Peers() []Contact { return o.current.Load().Peers() }

// Avoided reports whether a node was suspected and has not answered since.
func (o *Overlay) Avoided(id ID) bool { return o.current.Load().Avoided(id) }

// Lost returns the positions of members that are avoided, or that left lately
// and are not back. The slice is shared, and must not be changed.
func (o *Overlay) Lost() []keyspace.Key { return o.current.Load().Lost() }

// Contact returns a node with whatever addresses are known for it.
func (o *Overlay) Contact(id ID) Contact { return o.current.Load().Contact(id) }

// Suspect reports a node as silent or dead. It leaves Peers and is Avoided
// until it answers a probe or connects.
func (o *Overlay) Suspect(id ID) { o.current.Load().Suspect(id) }

// Readdress adds to the addresses at which a lost node is probed, since it may have
// restarted elsewhere. version names the node's word of them, and each counts once.
func (o *Overlay) Readdress(c Contact, version int64) { o.current.Load().Readdress(c, version) }

// Keep replaces the set of members outside the table whose connections are
// never trimmed.
func (o *Overlay) Keep(ids []ID) { o.current.Load().Keep(ids) }

// Open returns a stream to a member, dialling if need be. ctx bounds the
// opening only, and a dial that it cuts short goes on in the background.
// The error wraps ErrLocal if its cause is on this node.
func (o *Overlay) Open(ctx context.Context, to Contact) (Stream, error) {
	return o.current.Load().Open(ctx, to)
}
