package dht

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/pcache/pcache/internal/atomicfile"
)

const (
	identityName  = "identity.json"
	peersName     = "peers.json"
	damagedSuffix = ".damaged"
	stateVersion  = 1
	maxStateBytes = 1 << 20
	maxSavedPeers = 256
)

var errDamaged = errors.New("damaged")

// identity is the content of the identity file.
type identity struct {
	Version int       `json:"version"`
	Seed    []byte    `json:"seed"` // of an Ed25519 key
	Born    time.Time `json:"born"`
	// Cloned is when this identity replaced one that another node had too.
	Cloned time.Time `json:"cloned,omitzero"`
}

func newIdentity() identity {
	fresh := identity{Version: stateVersion, Seed: make([]byte, ed25519.SeedSize), Born: time.Now().UTC()}
	_, _ = rand.Read(fresh.Seed) // documented never to fail
	return fresh
}

// peersFile is the content of the file of known peers.
type peersFile struct {
	Version int         `json:"version"`
	Peers   []savedPeer `json:"peers"`
}

type savedPeer struct {
	ID    peer.ID  `json:"id"`
	Addrs []string `json:"addrs"`
}

// folder keeps what outlives a restart. Its failures are only logged: a node
// works without it. An empty path keeps nothing.
type folder struct {
	path    string
	log     *slog.Logger
	saved   []byte // the peers file as last written
	failing bool
}

// identity returns the stored identity, or else makes and stores one.
func (f *folder) identity() identity {
	fresh := newIdentity()
	var stored identity
	err := f.read(identityName, &stored)
	if err == nil && (stored.Version != stateVersion || len(stored.Seed) != ed25519.SeedSize || stored.Born.IsZero()) {
		err = fmt.Errorf("%w, or not of version %d", errDamaged, stateVersion)
	}
	switch path := filepath.Join(f.path, identityName); {
	case err == nil:
		return stored
	case errors.Is(err, errDamaged):
		f.log.Warn("replacing this node's identity", "file", path, "set_aside_as", path+damagedSuffix, "err", err)
		err = os.Rename(path, path+damagedSuffix)
	case errors.Is(err, fs.ErrNotExist):
		err = nil
	}
	// A file that could not be read or set aside is not ours to overwrite.
	if err == nil {
		err = f.saveIdentity(fresh)
	}
	if err != nil {
		f.log.Warn("cannot keep this node's identity, so it will change at the next start", "err", err)
	}
	return fresh
}

func (f *folder) saveIdentity(i identity) error {
	data, _ := json.Marshal(i) // plain fields cannot fail
	return f.write(identityName, data, true)
}

// peers returns the members known in the last run.
func (f *folder) peers() []Contact {
	contacts, err := f.readPeers()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		f.log.Warn("ignoring the file of known peers", "file", filepath.Join(f.path, peersName), "err", err)
	}
	return contacts
}

func (f *folder) readPeers() ([]Contact, error) {
	var file peersFile
	if err := f.read(peersName, &file); err != nil {
		return nil, err
	}
	if file.Version != stateVersion {
		return nil, fmt.Errorf("version %d is not %d", file.Version, stateVersion)
	}
	var contacts []Contact
	for _, p := range file.Peers[:min(len(file.Peers), maxSavedPeers)] {
		c, err := NewContact(ID(p.ID), p.Addrs)
		if err != nil {
			return nil, err
		}
		contacts = append(contacts, c)
	}
	return contacts, nil
}

// savePeers keeps the first of these members for the next run.
func (f *folder) savePeers(contacts []Contact) {
	file := peersFile{Version: stateVersion}
	for _, c := range contacts[:min(len(contacts), maxSavedPeers)] {
		file.Peers = append(file.Peers, savedPeer{ID: peer.ID(c.ID), Addrs: c.Addrs})
	}
	data, _ := json.Marshal(file) // plain fields cannot fail
	if bytes.Equal(data, f.saved) {
		return
	}
	// Written often and cheap to lose, so not worth waiting for the disk.
	err := f.write(peersName, data, false)
	if err == nil {
		f.saved = data
	} else if !f.failing {
		f.log.Warn("cannot save the known peers", "err", err)
	}
	f.failing = err != nil
}

func (f *folder) read(name string, into any) error {
	if f.path == "" {
		return fs.ErrNotExist
	}
	file, err := os.Open(filepath.Join(f.path, name))
	if err != nil {
		return err
	}
	data, err := io.ReadAll(io.LimitReader(file, maxStateBytes))
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	if json.Unmarshal(data, into) != nil {
		return errDamaged // without the cause, which may quote a key
	}
	return nil
}

func (f *folder) write(name string, data []byte, durable bool) error {
	if f.path == "" {
		return nil
	}
	if err := os.MkdirAll(f.path, 0o700); err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(f.path, name), data, durable)
}
