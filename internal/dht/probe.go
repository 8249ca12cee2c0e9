package dht

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/multiformats/go-multistream"
)

// What Probe may find, once it has connected.
var (
	ErrNotANode      = errors.New("no PCache node answers there")
	ErrSecretRefused = errWrongSecret
)

// Probe learns which node listens at address, and whether it holds one of the secrets.
// It hangs up before the hello that ends admission, so the node never counts
// it as a member. The id is set with ErrSecretRefused too.
func Probe(ctx context.Context, address string, secrets []Secret) (ID, error) {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		return "", err
	}
	return probeAs(ctx, key, new(net.Dialer).DialContext, address, secrets)
}

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

func probeAs(ctx context.Context, key crypto.PrivKey, dial dialFunc, address string, secrets []Secret) (id ID, err error) {
	for _, secret := range secrets {
		if id, err = probeWith(ctx, key, dial, address, secret); !errors.Is(err, errWrongSecret) {
			break
		}
	}
	return id, err
}

func probeWith(ctx context.Context, key crypto.PrivKey, dial dialFunc, address string, secret Secret) (ID, error) {
	security, err := libp2ptls.New(admissionProtocol, key, nil)
	if err != nil {
		return "", err
	}
	insecure, err := dial(ctx, "tcp", address)
	if err != nil {
		return "", err
	}
	defer insecure.Close()
	defer context.AfterFunc(ctx, func() { _ = insecure.Close() })()

	if err := multistream.SelectProtoOrFail(admissionProtocol, insecure); err != nil {
		return "", ErrNotANode // without the cause, which may quote a stranger
	}
	conn, err := security.SecureOutbound(ctx, insecure, "")
	if err != nil {
		return "", fmt.Errorf("the handshake failed: %w", err)
	}
	s, err := sessionOf(conn, roleDialer)
	if err == nil {
		err = s.offer(conn, secret)
	}
	return ID(conn.RemotePeer()), err
}

// StoredID returns the id that a node's folder keeps, if any. It writes nothing.
func StoredID(dir string) ID {
	var stored identity
	if (&folder{path: dir}).read(identityName, &stored) != nil || len(stored.Seed) != ed25519.SeedSize {
		return ""
	}
	_, id, _ := stored.key() // any seed makes a key
	return id
}

// ClonedAt returns when the node in a folder last gave way to a clone, or the zero time.
func ClonedAt(dir string) time.Time {
	var stored identity
	_ = (&folder{path: dir}).read(identityName, &stored) // an unreadable file records nothing
	return stored.Cloned
}
