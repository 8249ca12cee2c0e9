package dht

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-yamux/v5"
	"github.com/multiformats/go-multistream"
)

const appProtocol = "/pcache/peer/1"

var errNotRunning = errors.New("the overlay is not running")

// ErrHandshaking marks an Open that was cut short after the member had begun to answer.
var ErrHandshaking = errors.New("the handshake is under way")

// Stream is a two-way channel to a member. Close ends it in good order and
// Reset aborts it; whichever comes first counts, and neither blocks. A passed
// deadline gives os.ErrDeadlineExceeded. The stream may be unusable after that,
// so a reader sets one only to give up.
type Stream interface {
	io.ReadWriteCloser
	Reset() error
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
	Remote() ID
	// Heard changes whenever anything comes from the member over this stream's connection.
	Heard() uint64
}

type stream struct {
	network.Stream
	socket *socket
	// data is the stream past the negotiation of its protocol.
	data io.ReadWriter
	// member, if set, is told of traffic, which spares its connection from trimming.
	member *member
	end    sync.Once
}

func (o *instance) Open(ctx context.Context, to Contact) (Stream, error) {
	conn, err := o.connect(ctx, to)
	if err != nil {
		return nil, fmt.Errorf("dial %s: %w", to.ID, o.markLocal(err))
	}
	s, err := openStream(ctx, conn, appProtocol)
	if err != nil {
		return nil, fmt.Errorf("open a stream to %s: %w", to.ID, o.markLocal(err))
	}
	s.member = o.member(to.ID)
	s.touch()
	return s, nil
}

func (o *instance) serveApp(s network.Stream) {
	o.cfg.Handler(&stream{Stream: s, data: s, socket: socketOf(s.Conn()), member: o.member(ID(s.Conn().RemotePeer()))})
}

// connect returns the newest connection to a member, since an older one may
// date from before its restart, or else dials.
func (o *instance) connect(ctx context.Context, to Contact) (network.Conn, error) {
	id := peer.ID(to.ID)
	if conns := o.swarm.ConnsToPeer(id); len(conns) > 0 {
		return conns[len(conns)-1], nil
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	var (
		conn network.Conn
		err  error
		done = make(chan struct{})
	)
	started := o.spawn(func() {
		defer close(done)
		o.swarm.Peerstore().AddAddrs(id, toMultiaddrs(to.Addrs), peerstore.TempAddrTTL)
		conn, err = o.dial(id)
	})
	if !started {
		return nil, errNotRunning
	}
	select {
	case <-done:
		return conn, err
	case <-ctx.Done():
		if o.transport.answering(id) {
			return nil, fmt.Errorf("%w: %w", ErrHandshaking, ctx.Err())
		}
		return nil, ctx.Err()
	}
}

// dial ignores libp2p's backoff. A forced dial would too, but libp2p panics if it closes during one.
func (o *instance) dial(id peer.ID) (network.Conn, error) {
	for {
		o.swarm.Backoff().Clear(id)
		// Another dial that fails just now sets the backoff again, and that error would hide the cause.
		if conn, err := o.swarm.DialPeer(o.ctx, id); !errors.Is(err, swarm.ErrDialBackoff) {
			return conn, err
		}
	}
}

// openStream proposes a protocol along with the first write. If that is refused, a read fails.
func openStream(ctx context.Context, conn network.Conn, proto protocol.ID) (*stream, error) {
	raw, err := conn.NewStream(ctx)
	if err != nil {
		return nil, err
	}
	s := &stream{Stream: raw, data: multistream.NewMSSelect(raw, proto), socket: socketOf(conn)}
	if err := raw.SetProtocol(proto); err != nil {
		return nil, errors.Join(err, s.Reset())
	}
	return s, nil
}

// exchange runs one short conversation on a stream of its own, within ctx.
func exchange(ctx context.Context, conn network.Conn, proto protocol.ID, talk func(io.ReadWriter) error) error {
	s, err := openStream(ctx, conn, proto)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = s.SetDeadline(time.Now()) })()
	if err := talk(s); err != nil {
		_ = s.Reset()
		return err
	}
	return s.Close()
}

func (s *stream) Read(p []byte) (int, error) {
	s.touch()
	n, err := s.data.Read(p)
	return n, standard(err)
}

func (s *stream) Write(p []byte) (int, error) {
	s.touch()
	n, err := s.data.Write(p)
	return n, standard(err)
}

// standard reports a passed deadline as a net.Conn would.
func standard(err error) error {
	if errors.Is(err, yamux.ErrTimeout) {
		return os.ErrDeadlineExceeded
	}
	return err
}

func (s *stream) Close() error { return s.finish(s.Stream.Close) }

func (s *stream) Reset() error { return s.finish(s.Stream.Reset) }

// finish does not wait, since the last frame queues behind whatever a frozen
// peer has left unread, for up to stallTimeout.
func (s *stream) finish(how func() error) error {
	s.end.Do(func() { go func() { _ = how() }() })
	return nil
}

func (s *stream) Remote() ID { return ID(s.Conn().RemotePeer()) }

func (s *stream) Heard() uint64 { return s.socket.reads.Load() }

func (s *stream) touch() {
	if s.member != nil {
		s.member.used.Store(time.Now().Unix())
	}
}
