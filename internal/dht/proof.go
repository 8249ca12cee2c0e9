package dht

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
)

const (
	exporterLabel = "EXPORTER-pcache-admission"
	roleDialer    = "dialer"
	roleListener  = "listener"
	proofBytes    = sha256.Size

	// proveProtocol repeats admission's proofs on a live connection, for one secret.
	proveProtocol = "/pcache/prove/1"
	proveTimeout  = 10 * time.Second
)

// session is what binds a proof of the secret to one TLS connection.
type session struct {
	exported         []byte
	dialer, listener peer.ID
	// own and other are the roles of this end and the far one.
	own, other string
}

func sessionOf(conn sec.SecureConn, role string) (s session, err error) {
	s = session{dialer: conn.LocalPeer(), listener: conn.RemotePeer(), own: roleDialer, other: roleListener}
	if role == roleListener {
		s = session{dialer: s.listener, listener: s.dialer, own: s.other, other: s.own}
	}
	secured, ok := conn.(interface{ ConnectionState() tls.ConnectionState })
	if !ok {
		return s, fmt.Errorf("%T is not a TLS connection", conn)
	}
	state := secured.ConnectionState()
	s.exported, err = state.ExportKeyingMaterial(exporterLabel, nil, proofBytes)
	return s, err
}

func (s *session) proof(secret Secret, role string) []byte {
	mac := hmac.New(sha256.New, secret[:])
	for _, field := range []string{string(s.exported), role, string(s.dialer), string(s.listener)} {
		mac.Write(appendField(nil, field))
	}
	return mac.Sum(nil)
}

// offer proves a secret, and expects the far end to prove the same.
func (s *session) offer(conn io.ReadWriter, secret Secret) error {
	if _, err := conn.Write(s.proof(secret, s.own)); err != nil {
		return err
	}
	_, err := s.expect(conn, secret)
	return err
}

// expect reads the far end's proof, and returns which of the secrets it is of.
func (s *session) expect(r io.Reader, secrets ...Secret) (Secret, error) {
	got := make([]byte, proofBytes)
	if _, err := io.ReadFull(r, got); err != nil {
		return Secret{}, err
	}
	for _, secret := range secrets {
		if hmac.Equal(got, s.proof(secret, s.other)) {
			return secret, nil
		}
	}
	return Secret{}, errWrongSecret
}

// checkSecret closes a connection whose secret has been dropped, unless the member proves another.
func (o *instance) checkSecret(conn network.Conn) {
	s := socketOf(conn)
	accepted := func() bool { return slices.Contains(o.secrets(), *s.secret.Load()) }
	if accepted() {
		return
	}
	o.spawn(func() {
		ctx, cancel := context.WithTimeout(o.ctx, proveTimeout)
		defer cancel()
		for _, secret := range o.secrets() {
			err := exchange(ctx, conn, proveProtocol, func(stream io.ReadWriter) error { return s.session.offer(stream, secret) })
			if err == nil {
				s.secret.Store(&secret)
			}
			if !errors.Is(err, errWrongSecret) {
				break
			}
		}
		if !accepted() {
			o.log.Info("cut off a node that has proved none of the present secrets", "address", s.RemoteAddr())
			_ = conn.Close()
		}
	})
}

func (o *instance) serveProof(stream network.Stream) {
	defer stream.Close()
	_ = stream.SetDeadline(time.Now().Add(proveTimeout))
	s, answer := socketOf(stream.Conn()), make([]byte, proofBytes)
	if secret, err := s.session.expect(stream, o.secrets()...); err == nil {
		answer = s.session.proof(secret, s.session.own)
	}
	_, _ = stream.Write(answer) // the asker closes the connection if it hears nothing
}
