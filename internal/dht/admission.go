package dht

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
)

const (
	admissionProtocol = "/pcache/tls/1"
	maxHelloBytes     = 4096
	// maxRefusalsLogged bounds, for each direction, what strangers can make
	// this node log and remember.
	maxRefusalsLogged = 64
)

var errWrongSecret = errors.New("the other node has a different cluster secret")

// admission is libp2p's TLS followed by a proof of the cluster's secret:
//
//	dialer:   proof
//	listener: proof and hello, or zeros to refuse
//	dialer:   hello
//
// A proof is bound to one TLS session and one role, so it cannot be replayed
// or reflected. A hello lists its sender's addresses. It stands in for
// libp2p's identify protocol, which costs two streams and two signatures for
// each connection and has rate limits that cannot be lifted.
type admission struct {
	sec.SecureTransport
	secrets  func() []Secret
	ownAddrs func(local netip.Addr) []string
	// dialledBy hears of each dialler before this node proves anything to it.
	dialledBy func(ID)
	log       *slog.Logger

	refusedBy, refused firstTimes
}

func (a *admission) SecureOutbound(ctx context.Context, insecure net.Conn, p peer.ID) (sec.SecureConn, error) {
	conn, err := a.SecureTransport.SecureOutbound(ctx, insecure, p)
	if err != nil {
		return nil, err
	}
	s := insecure.(*socket)
	if err := admit(ctx, s, conn, a.asDialer); err != nil {
		if secrets := a.secrets(); errors.Is(err, errWrongSecret) && *s.secret.Load() == secrets[len(secrets)-1] && a.refusedBy.first(p) {
			a.log.Warn("a node refused this node's cluster secret; every member needs the same one", "address", insecure.RemoteAddr())
		}
		return nil, err
	}
	return conn, nil
}

func (a *admission) SecureInbound(ctx context.Context, insecure net.Conn, p peer.ID) (sec.SecureConn, error) {
	conn, err := a.SecureTransport.SecureInbound(ctx, insecure, p)
	if err != nil {
		return nil, err
	}
	a.dialledBy(ID(conn.RemotePeer()))
	if err := admit(ctx, insecure.(*socket), conn, a.asListener); err != nil {
		if errors.Is(err, errWrongSecret) && a.refused.first(conn.RemotePeer()) {
			a.log.Info("turned away a node with a different cluster secret", "address", insecure.RemoteAddr())
		}
		return nil, err
	}
	return conn, nil
}

// admit runs one side of the exchange, and notes on the socket who is there.
func admit(ctx context.Context, s *socket, conn sec.SecureConn, side func(*socket, sec.SecureConn) error) error {
	stop := context.AfterFunc(ctx, func() { _ = s.Close() })
	err := side(s, conn)
	if err == nil {
		s.remote, err = readHello(conn)
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = s.Close()
	}
	return err
}

func (a *admission) asDialer(s *socket, conn sec.SecureConn) (err error) {
	if s.session, err = sessionOf(conn, roleDialer); err != nil {
		return err
	}
	if err := s.session.offer(conn, *s.secret.Load()); err != nil {
		return err
	}
	_, err = conn.Write(a.appendHello(nil, conn))
	return err
}

func (a *admission) asListener(s *socket, conn sec.SecureConn) (err error) {
	if s.session, err = sessionOf(conn, roleListener); err != nil {
		return err
	}
	secret, err := s.session.expect(conn, a.secrets()...)
	if err != nil {
		// Tells a wrong secret from a broken link, and gives nothing away.
		_, _ = conn.Write(make([]byte, proofBytes))
		return err
	}
	s.secret.Store(&secret)
	_, err = conn.Write(a.appendHello(s.session.proof(secret, roleListener), conn))
	return err
}

func appendField(to []byte, field string) []byte {
	return append(binary.BigEndian.AppendUint16(to, uint16(len(field))), field...)
}

func (a *admission) appendHello(to []byte, conn net.Conn) []byte {
	return appendField(to, strings.Join(a.ownAddrs(addrPort(conn.LocalAddr()).Addr()), " "))
}

func readHello(conn sec.SecureConn) (Contact, error) {
	var size uint16
	if err := binary.Read(conn, binary.BigEndian, &size); err != nil {
		return Contact{}, err
	}
	if size > maxHelloBytes {
		return Contact{}, fmt.Errorf("hello of %d bytes is too long", size)
	}
	hello := make([]byte, size)
	if _, err := io.ReadFull(conn, hello); err != nil {
		return Contact{}, err
	}
	return NewContact(ID(conn.RemotePeer()), strings.Fields(string(hello)))
}

// firstTimes keeps the retries of a refused node out of the log.
type firstTimes struct {
	mu   sync.Mutex
	seen map[peer.ID]bool
}

func (f *firstTimes) first(id peer.ID) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.seen[id] || len(f.seen) >= maxRefusalsLogged {
		return false
	}
	if f.seen == nil {
		f.seen = make(map[peer.ID]bool)
	}
	f.seen[id] = true
	return true
}
