package dht

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
)

// plainTLS is libp2p's TLS without the proof, under a new identity.
func plainTLS(t *testing.T) *libp2ptls.Transport {
	t.Helper()
	key, _, err := new(folder).identity().key()
	check(t, err)
	tls, err := libp2ptls.New(libp2ptls.ID, key, nil)
	check(t, err)
	return tls
}

func dialTLS(t *testing.T, tls *libp2ptls.Transport, o *instance, proto protocol.ID) (sec.SecureConn, error) {
	t.Helper()
	conn, err := net.Dial("tcp", o.Addr())
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(patience)))
	if err := multistream.SelectProtoOrFail(proto, conn); err != nil {
		return nil, err
	}
	return tls.SecureOutbound(t.Context(), conn, peer.ID(o.id))
}

func TestWrongSecret(t *testing.T) {
	t.Parallel()
	var log journal
	var links wires
	member := start(t, Config{Handler: func(Stream) { t.Error("a stranger was served") }})
	stranger := start(t, Config{Secrets: []Secret{NewSecret()}, Join: via(member), Log: log.logger(), Dial: links.dial})
	eventually(t, "several tries", func() bool { return links.dials.Load() > 6 })

	if _, err := stranger.Open(t.Context(), member.Self()); !errors.Is(err, errWrongSecret) {
		t.Errorf("Open: %v", err)
	}
	if stranger.Ready() || len(stranger.Peers())+len(member.Peers())+member.Connections() > 0 {
		t.Error("the stranger got in")
	}
	if log.count("cluster secret") != 1 || log.count("\n") != 1 {
		t.Errorf("want one line, about the secret; got %d", log.count("\n"))
	}
}

func TestListenerWantsThisSessionsProof(t *testing.T) {
	t.Parallel()
	member, tls := start(t, Config{}), plainTLS(t)
	if _, err := dialTLS(t, tls, member, libp2ptls.ID); err == nil {
		t.Error("plain TLS was negotiated")
	}
	session := func() (conn sec.SecureConn, ofDialer, ofListener []byte) {
		conn, err := dialTLS(t, tls, member, admissionProtocol)
		check(t, err)
		var s session
		s, err = sessionOf(conn, roleDialer)
		ofDialer, ofListener = s.proof(testSecret(), roleDialer), s.proof(testSecret(), roleListener)
		check(t, err)
		return conn, ofDialer, ofListener
	}
	refused := func(what string, conn net.Conn, sent []byte) {
		_, err := conn.Write(sent)
		check(t, err)
		if got, _ := io.ReadAll(conn); len(bytes.Trim(got, "\x00")) > 0 {
			t.Errorf("%s: the listener gave away %q", what, got)
		}
	}

	conn, accepted, answer := session()
	_, err := conn.Write(accepted)
	check(t, err)
	got := make([]byte, proofBytes)
	if _, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(got, answer) {
		t.Fatalf("the listener's proof is %x, want %x: %v", got, answer, err)
	}

	conn, _, _ = session()
	refused("a replayed proof", conn, accepted)
	conn, _, ofListener := session()
	refused("the listener's own proof", conn, ofListener)
	conn, _, _ = session()
	refused("plain TLS under our name", conn, []byte("\x13/multistream/1.0.0\n\x0d/yamux/1.0.0\n"))
	if member.Connections() > 0 {
		t.Error("a connection was admitted")
	}
}

func TestDialerRefusesItsOwnProof(t *testing.T) {
	t.Parallel()
	member, tls := start(t, Config{}), plainTLS(t)
	mirror, err := net.Listen("tcp", anyPort)
	check(t, err)
	defer func() { _ = mirror.Close() }()
	heard := make(chan int64, 1)
	reflect := func() {
		conn, err := mirror.Accept()
		if err != nil {
			return
		}
		defer func() { _ = conn.Close() }()
		mux := multistream.NewMultistreamMuxer[protocol.ID]()
		mux.AddHandler(admissionProtocol, nil)
		_, _, _ = mux.Negotiate(conn)
		if secure, err := tls.SecureInbound(context.Background(), conn, ""); err == nil {
			n, _ := io.Copy(secure, secure)
			heard <- n
		}
	}
	go reflect() // for the dial that learns its id
	go reflect()
	if _, err := member.meet(mirror.Addr().String()); !errors.Is(err, errWrongSecret) {
		t.Fatalf("meet: %v", err)
	}
	if n := <-heard; n != proofBytes {
		t.Errorf("the mirror heard %d bytes, not a proof alone", n)
	}
}

func TestNoLimitPerAddress(t *testing.T) {
	resources, err := newResourceManager()
	check(t, err)
	defer func() { check(t, resources.Close()) }()
	for _, addr := range []string{"/ip4/192.0.2.1/tcp/1", "/ip4/10.0.0.1/tcp/1", "/ip6/2001:db8::1/tcp/1"} {
		for i := range 300 {
			if _, err := resources.OpenConnection(network.DirInbound, true, ma.StringCast(addr)); err != nil {
				t.Fatalf("connection %d from %s: %v", i, addr, err)
			}
		}
	}
}

func TestAdvertisedAddressIsTheOnlyOneTold(t *testing.T) {
	t.Parallel()
	const advertised = "127.0.0.1:1"
	hidden := start(t, Config{Advertise: advertised})
	other := start(t, Config{Join: via(hidden)})
	meshed(t, hidden, other)
	for _, addrs := range [][]string{hidden.Self().Addrs, hidden.ownAddrs(netip.IPv6Loopback()), other.Peers()[0].Addrs} {
		if len(addrs) != 1 || addrs[0] != advertised {
			t.Errorf("got %q", addrs)
		}
	}
}
