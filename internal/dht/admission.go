package dht

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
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
	exporterLabel     = "EXPORTER-pcache-admission"
	roleDialer        = "dialer"
	roleListener      = "listener"
	proofBytes        = sha256.Size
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
	secret   Secret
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
	if err := admit(ctx, insecure, conn, a.asDialer); err != nil {
		if errors.Is(err, errWrongSecret) && a.refusedBy.first(p) {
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
	if err := admit(ctx, insecure, conn, a.asListener); err != nil {
		if errors.Is(err, errWrongSecret) && a.refused.first(conn.RemotePeer()) {
			a.log.Info("turned away a node with a different cluster secret", "address", insecure.RemoteAddr())
		}
		return nil, err
	}
	return conn, nil
}

// admit runs one side of the exchange, and notes on the socket who is there.
func admit(ctx context.Context, insecure net.Conn, conn sec.SecureConn, side func(sec.SecureConn) (Contact, error)) error {
	stop := context.AfterFunc(ctx, func() { _ = insecure.Close() })
	remote, err := side(conn)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = insecure.Close()
		return err
	}
	if s, ok := insecure.(*socket); ok {
		s.remote = remote
	}
	return nil
}

func (a *admission) asDialer(conn sec.SecureConn) (Contact, error) {
	mine, theirs, err := proofs(a.secret, conn, conn.LocalPeer(), conn.RemotePeer())
	if err != nil {
		return Contact{}, err
	}
	if _, err := conn.Write(mine); err != nil {
		return Contact{}, err
	}
	if err := expectProof(conn, theirs); err != nil {
		return Contact{}, err
	}
	if _, err := conn.Write(a.appendHello(nil, conn)); err != nil {
		return Contact{}, err
	}
	return readHello(conn)
}

func (a *admission) asListener(conn sec.SecureConn) (Contact, error) {
	theirs, mine, err := proofs(a.secret, conn, conn.RemotePeer(), conn.LocalPeer())
	if err != nil {
		return Contact{}, err
	}
	if err := expectProof(conn, theirs); err != nil {
		// Tells a wrong secret from a broken link, and gives nothing away.
		_, _ = conn.Write(make([]byte, proofBytes))
		return Contact{}, err
	}
	if _, err := conn.Write(a.appendHello(mine, conn)); err != nil {
		return Contact{}, err
	}
	return readHello(conn)
}

// proofs returns what each end of this TLS session must send.
func proofs(secret Secret, conn sec.SecureConn, dialer, listener peer.ID) (ofDialer, ofListener []byte, err error) {
	session, ok := conn.(interface{ ConnectionState() tls.ConnectionState })
	if !ok {
		return nil, nil, fmt.Errorf("%T is not a TLS connection", conn)
	}
	state := session.ConnectionState()
	exported, err := state.ExportKeyingMaterial(exporterLabel, nil, proofBytes)
	if err != nil {
		return nil, nil, err
	}
	prove := func(role string) []byte {
		mac := hmac.New(sha256.New, secret[:])
		for _, field := range []string{string(exported), role, string(dialer), string(listener)} {
			mac.Write(appendField(nil, field))
		}
		return mac.Sum(nil)
	}
	return prove(roleDialer), prove(roleListener), nil
}

func expectProof(r io.Reader, want []byte) error {
	got := make([]byte, proofBytes)
	if _, err := io.ReadFull(r, got); err != nil {
		return err
	}
	if !hmac.Equal(got, want) {
		return errWrongSecret
	}
	return nil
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
