// Package keyspace is the XOR geometry that URLs and nodes share.
package keyspace

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"math"
	"math/bits"
)

// Key is the position of a URL or a node.
type Key [sha256.Size]byte

// Of hashes a canonical URL or a node's id to its position, as Kademlia does.
func Of(name string) Key { return sha256.Sum256([]byte(name)) }

func (k Key) String() string { return hex.EncodeToString(k[:]) }

// Bits is how many leading bits of a key routing looks at. They tell the
// nodes of any real cluster apart.
const Bits = 64

// Prefix returns the key's first Bits bits.
func (k Key) Prefix() uint64 { return binary.BigEndian.Uint64(k[:]) }

// Distance is the XOR of two prefixes.
type Distance uint64

// Everywhere is the radius that holds every node.
const Everywhere Distance = math.MaxUint64

// Distance returns how far other is from k.
func (k Key) Distance(other Key) Distance { return Distance(k.Prefix() ^ other.Prefix()) }

// Bucket returns the number of leading bits that other shares with k, below
// Bits: the Kademlia bucket in which k's node files it.
func (k Key) Bucket(other Key) int {
	return min(bits.LeadingZeros64(uint64(k.Distance(other))), Bits-1)
}

// Compare orders a and b by their distance from k, nearest first.
func (k Key) Compare(a, b Key) int {
	switch da, db := k.Distance(a), k.Distance(b); {
	case da < db:
		return -1
	case da > db:
		return 1
	}
	return bytes.Compare(a[:], b[:])
}
