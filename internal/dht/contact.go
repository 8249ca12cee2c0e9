package dht

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/pcache/pcache/internal/keyspace"
)

const (
	maxAddrs   = 8
	maxIDBytes = 64
)

// ID names a node: the raw bytes of its libp2p peer id.
type ID string

// String returns the usual base58 form.
func (id ID) String() string { return peer.ID(id).String() }

// Key returns the node's position, the same as kad-dht gives it.
func (id ID) Key() keyspace.Key { return keyspace.Of(string(id)) }

// Contact is a node and the way to reach it.
type Contact struct {
	ID  ID
	Key keyspace.Key
	// Addrs holds at most eight addresses as host:port. It is shared, and
	// must not be changed.
	Addrs []string
}

// NewContact checks an id and addresses that came from another node.
func NewContact(id ID, addrs []string) (Contact, error) {
	if len(id) > maxIDBytes {
		return Contact{}, fmt.Errorf("node id of %d bytes is too long", len(id))
	}
	if _, err := peer.IDFromBytes([]byte(id)); err != nil {
		return Contact{}, fmt.Errorf("malformed node id: %w", err)
	}
	if len(addrs) > maxAddrs {
		return Contact{}, fmt.Errorf("node %s has %d addresses, more than %d", id, len(addrs), maxAddrs)
	}
	for _, addr := range addrs {
		if _, err := toMultiaddr(addr); err != nil {
			return Contact{}, fmt.Errorf("node %s: %w", id, err)
		}
	}
	return contactAt(id, slices.Clone(addrs)...), nil
}

// contactAt is NewContact for values that are known to be sound.
func contactAt(id ID, addrs ...string) Contact {
	return Contact{ID: id, Key: id.Key(), Addrs: addrs[:min(len(addrs), maxAddrs)]}
}

func (c Contact) equal(other Contact) bool {
	return c.ID == other.ID && slices.Equal(c.Addrs, other.Addrs)
}
