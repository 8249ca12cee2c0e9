package peer

import (
	"encoding/binary"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// The questions behind an operator's commands. Those with a Depth are broadcast as Purge is.

// Nodes lists nodes by the first eight bytes of their keys.
type Nodes []byte

// NodesOf returns the list of one node.
func NodesOf(key keyspace.Key) Nodes { return key[:8] }

// Set returns the nodes by their keys' Prefix.
func (n Nodes) Set() map[uint64]bool {
	set := map[uint64]bool{}
	for ; len(n) >= 8; n = n[8:] {
		set[binary.BigEndian.Uint64(n)] = true
	}
	return set
}

// Census is the part that the replies to these broadcasts have.
type Census struct {
	Header
	// Nodes is those of the subtree that have answered.
	Nodes Nodes `cbor:"43,keyasint,omitempty"`
}

// PurgePrefix tells of a purge by prefix. A node replies once it has deleted its copies, or has been at it for a while.
type PurgePrefix struct {
	Depth uint8              `cbor:"1,keyasint"`
	Purge ledger.PrefixPurge `cbor:"2,keyasint"`
}

// ListObjects asks for the objects from a position in the key space on.
type ListObjects struct {
	Depth  uint8            `cbor:"1,keyasint"`
	From   uint64           `cbor:"2,keyasint,omitzero"`
	Prefix httpcache.Prefix `cbor:"3,keyasint,omitempty"`
	// Search is text in lower case that the URL must have.
	Search string `cbor:"4,keyasint,omitempty"`
	// Limit is how many objects the reply may have, and Share how many one node need add.
	Limit int `cbor:"5,keyasint"`
	Share int `cbor:"6,keyasint"`
}

// ObjectsReply has all that a subtree holds up to a position, in the order of the keys.
type ObjectsReply struct {
	Census
	Objects []Object `cbor:"44,keyasint,omitempty"`
	Through uint64   `cbor:"45,keyasint"`
}

// Object is what some nodes hold of one URL.
type Object struct {
	// Position is the Prefix of its key.
	Position uint64 `cbor:"1,keyasint"`
	// URL is fit to be shown, and Redacted says that it is not the real one.
	URL      string `cbor:"2,keyasint"`
	Redacted bool   `cbor:"3,keyasint,omitzero"`
	// Version, Bytes and File are those of its newest copy. File is set if that is in pieces.
	Version uint64      `cbor:"4,keyasint"`
	Bytes   int64       `cbor:"5,keyasint"`
	File    *entry.File `cbor:"6,keyasint,omitzero"`
	Copies  int         `cbor:"7,keyasint"`
	Pinned  bool        `cbor:"8,keyasint,omitzero"`
}

// Describe asks the nodes from a position in the key space on to describe themselves.
type Describe struct {
	Depth uint8  `cbor:"1,keyasint"`
	From  uint64 `cbor:"2,keyasint,omitzero"`
	// Through is the last position.
	Through uint64 `cbor:"3,keyasint"`
}

// DescribeReply has the descriptions of a subtree.
type DescribeReply struct {
	Header
	Descriptions []Description `cbor:"46,keyasint,omitempty"`
}

// Description is what a node says of itself to an operator.
type Description struct {
	Position    uint64 `cbor:"1,keyasint"`
	Name        string `cbor:"2,keyasint"`
	Release     string `cbor:"3,keyasint"`
	Objects     int64  `cbor:"4,keyasint"`
	HeldBytes   int64  `cbor:"5,keyasint"`
	PinnedBytes int64  `cbor:"6,keyasint,omitzero"`
	// ServedBytes went to its clients, and SharedBytes to its peers.
	ServedBytes int64 `cbor:"7,keyasint"`
	SharedBytes int64 `cbor:"8,keyasint"`
}

// SumTraffic asks for the totals of the clients' traffic.
type SumTraffic struct {
	Depth uint8 `cbor:"1,keyasint"`
}

// TrafficReply has the totals of a subtree.
type TrafficReply struct {
	Census
	Totals journal.Totals `cbor:"47,keyasint"`
}

// Pin is one reason to keep a URL. Its keys are part of the disk format too.
type Pin struct {
	// Target is the hash of what was pinned: the URL itself, or an image with its platform. Image is that of the image alone.
	Target  keyspace.Key `cbor:"1,keyasint"`
	Image   keyspace.Key `cbor:"3,keyasint,omitzero"`
	Version uint64       `cbor:"2,keyasint"`
}

// Unpin ends the pins of a URL or an image whose versions are at least From, and below Before.
type Unpin struct {
	// Name is a hash, so that no peer learns a private URL.
	Name   keyspace.Key `cbor:"1,keyasint"`
	From   uint64       `cbor:"2,keyasint,omitzero"`
	Before uint64       `cbor:"3,keyasint"`
}

// Hold asks a node to keep whole copies of a URL's variants.
type Hold struct {
	URL  string `cbor:"1,keyasint"`
	Pins []Pin  `cbor:"2,keyasint"`
	// Copies says where to get them.
	Copies []PinnedCopy `cbor:"3,keyasint,omitempty"`
	// Holding says that the asker keeps them itself.
	Holding bool `cbor:"4,keyasint,omitzero"`
}

// PinnedCopy is a variant that some node has.
type PinnedCopy struct {
	ID      entry.ID `cbor:"1,keyasint"`
	Version uint64   `cbor:"2,keyasint"`
	Bytes   int64    `cbor:"3,keyasint"`
	Holder  Contact  `cbor:"4,keyasint"`
}

// HoldReply says whether the node keeps them, and which copies it has either way.
type HoldReply struct {
	Header
	Held   bool         `cbor:"14,keyasint,omitzero"`
	Copies []PinnedCopy `cbor:"48,keyasint,omitempty"`
	// Free is the room that it has left for pins, and Full says that this is too little.
	Free int64 `cbor:"49,keyasint,omitzero"`
	Full bool  `cbor:"50,keyasint,omitzero"`
	// Repeated says that it has an earlier pin of the same target.
	Repeated bool `cbor:"51,keyasint,omitzero"`
	// Unpins has those that end some of the pins.
	Unpins []Unpin `cbor:"52,keyasint,omitempty"`
}

// EndPins tells of an Unpin.
type EndPins struct {
	Depth uint8 `cbor:"1,keyasint"`
	Unpin Unpin `cbor:"2,keyasint"`
}

// EndPinsReply counts the pins that a subtree has ended.
type EndPinsReply struct {
	Census
	Ended int `cbor:"53,keyasint,omitzero"`
}

func (q *PurgePrefix) pack(r *request) { r.PurgePrefix = q }
func (q *ListObjects) pack(r *request) { r.ListObjects = q }
func (q *Describe) pack(r *request)    { r.Describe = q }
func (q *SumTraffic) pack(r *request)  { r.SumTraffic = q }
func (q *Hold) pack(r *request)        { r.Hold = q }
func (q *EndPins) pack(r *request)     { r.EndPins = q }

func (*PurgePrefix) newReply() *Census       { return new(Census) }
func (*ListObjects) newReply() *ObjectsReply { return new(ObjectsReply) }
func (*Describe) newReply() *DescribeReply   { return new(DescribeReply) }
func (*SumTraffic) newReply() *TrafficReply  { return new(TrafficReply) }
func (*Hold) newReply() *HoldReply           { return new(HoldReply) }
func (*EndPins) newReply() *EndPinsReply     { return new(EndPinsReply) }
