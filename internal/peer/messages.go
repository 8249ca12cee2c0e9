// Package peer is the protocol between nodes: its messages, their framing, and
// a client and server that notice a silent peer.
//
// The stream's protocol id carries the version. Within a version, keys are
// fixed for good, a new field takes a new key, and unknown keys are ignored.
package peer

import (
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/store"
)

// Request is a question, of which one field is set.
type Request struct {
	// Clock is the highest version that the sender has seen.
	Clock uint64 `cbor:"1,keyasint"`
	// Avoid names nodes that the sender cannot reach, for a question that seeks a home.
	Avoid []dht.ID `cbor:"2,keyasint,omitempty"`

	Lookup *Lookup `cbor:"3,keyasint,omitzero"`
	Read   *Read   `cbor:"4,keyasint,omitzero"`
	Offer  *Offer  `cbor:"5,keyasint,omitzero"`
	// Release gives up a claim that brought nothing to share.
	Release bool `cbor:"6,keyasint,omitzero"`
	// Invalidate tells a home that an unsafe method succeeded on a URL.
	Invalidate *keyspace.Key `cbor:"7,keyasint,omitzero"`
	// Locate asks a home what it knows of a URL.
	Locate *keyspace.Key `cbor:"8,keyasint,omitzero"`
	Flood  *Flood        `cbor:"9,keyasint,omitzero"`
	Leases *Leases       `cbor:"10,keyasint,omitzero"`
	Gossip *Gossip       `cbor:"11,keyasint,omitzero"`
	// Wanted asks a home whether anyone reads an object that is still arriving.
	Wanted *Name `cbor:"12,keyasint,omitzero"`
}

// traffic says what the exchange's bytes are counted as.
func (r *Request) traffic() metrics.Traffic {
	switch {
	case r.Read != nil && r.Read.Purpose == ForReplica:
		return metrics.Replica
	case r.Lookup != nil, r.Read != nil, r.Offer != nil, r.Release, r.Invalidate != nil:
		return metrics.Object
	}
	return metrics.Control
}

// Mode says what an asker does about a miss.
type Mode uint8

const (
	// Collapse waits for a fetch under way, or takes the claim to fetch.
	Collapse Mode = iota
	// Solo does neither: its own fetch could not stand in for others'.
	Solo
	// Referred asks a holder that another node named, and seeks no home there.
	Referred
	// Probe asks for the head of any copy, fresh or not.
	Probe
)

// Lookup asks for an object by hashes alone.
type Lookup struct {
	Key keyspace.Key `cbor:"1,keyasint"`
	// Selections holds the asker's variant under each Vary that it knows or guesses.
	Selections []Selection `cbor:"2,keyasint,omitempty"`
	Needs      Needs       `cbor:"3,keyasint,omitzero"`
	Mode       Mode        `cbor:"4,keyasint,omitzero"`
	HeadOnly   bool        `cbor:"5,keyasint,omitzero"`
	// Insist declines a referral to other holders.
	Insist bool `cbor:"6,keyasint,omitzero"`
	// Patience is how much longer silent nodes may hold up the request.
	Patience time.Duration `cbor:"7,keyasint,omitzero"`
	// Epoch is the last purge of the URL that the asker knows.
	Epoch uint64 `cbor:"8,keyasint,omitzero"`
	// Soon repeats that of the referral.
	Soon bool `cbor:"9,keyasint,omitzero"`
}

// Selection is the variant that a request selects under one Vary.
type Selection struct {
	Vary    []string          `cbor:"1,keyasint"`
	Variant httpcache.Variant `cbor:"2,keyasint"`
}

// Needs is httpcache.Needs with its keys.
type Needs struct {
	Reload      bool          `cbor:"1,keyasint,omitzero"`
	MaxAge      time.Duration `cbor:"2,keyasint,omitzero"`
	MinFresh    time.Duration `cbor:"3,keyasint,omitzero"`
	MaxStale    time.Duration `cbor:"4,keyasint,omitzero"`
	Credentials bool          `cbor:"5,keyasint,omitzero"`
	Cookie      bool          `cbor:"6,keyasint,omitzero"`
	Approved    bool          `cbor:"7,keyasint,omitzero"`
	Verified    bool          `cbor:"8,keyasint,omitzero"`
}

// Name is store.ID with its keys.
type Name struct {
	Key     keyspace.Key      `cbor:"1,keyasint"`
	Variant httpcache.Variant `cbor:"2,keyasint,omitzero"`
}

// Purpose says why an object is read.
type Purpose uint8

// The reasons to read an object.
const (
	ForClient Purpose = iota
	ForHome
	ForReplica
)

// Read asks for a known object. Objects only ever move because they are asked
// for, which lets the asker bound their age by its own clock.
type Read struct {
	Name    Name    `cbor:"1,keyasint"`
	Purpose Purpose `cbor:"2,keyasint,omitzero"`
	// Body, if set, accepts no other bytes.
	Body store.BodyID `cbor:"3,keyasint,omitzero"`
	// Have is a body that need not be sent again.
	Have   store.BodyID `cbor:"4,keyasint,omitzero"`
	Offset int64        `cbor:"5,keyasint,omitzero"`
	// Length is zero for all the rest.
	Length int64 `cbor:"6,keyasint,omitzero"`
}

// Offer tells a home that the sender has a version for it to read.
type Offer struct {
	Name    Name   `cbor:"1,keyasint"`
	Version uint64 `cbor:"2,keyasint"`
}

// Purge is store.Purge with its keys.
type Purge struct {
	Key     keyspace.Key `cbor:"1,keyasint"`
	Version uint64       `cbor:"2,keyasint"`
}

// Flood reaches every node that shares Depth leading bits with the receiver.
type Flood struct {
	Depth uint8  `cbor:"1,keyasint"`
	Purge *Purge `cbor:"2,keyasint,omitzero"`
	// Survey asks who holds a URL.
	Survey *keyspace.Key `cbor:"3,keyasint,omitzero"`
}

// Leases goes down the tree of acceleration nodes, to those that share Depth
// leading bits with the receiver.
type Leases struct {
	Depth uint8 `cbor:"1,keyasint"`
	// Term is how long the leases last.
	Term   time.Duration `cbor:"2,keyasint"`
	Home   Contact       `cbor:"3,keyasint"`
	Leases []Lease       `cbor:"4,keyasint"`
}

// Lease makes the nodes within Radius of a key hold a version of its object,
// and ends the leases of the others within Reach.
type Lease struct {
	Name    Name              `cbor:"1,keyasint"`
	Version uint64            `cbor:"2,keyasint"`
	Radius  keyspace.Distance `cbor:"3,keyasint"`
	Reach   keyspace.Distance `cbor:"4,keyasint"`
	// Rate is the requests in an interval, for the node that becomes home next.
	Rate float32 `cbor:"5,keyasint"`
}

// Gossip is a node's word to a member of one of its buckets.
type Gossip struct {
	Totals popularity.Totals `cbor:"1,keyasint"`
	// Purges is the digests of the purges that the sender remembers.
	Purges [store.PurgeShelves]uint64 `cbor:"2,keyasint,omitzero"`
}

// Contact is how to reach a node.
type Contact struct {
	ID    dht.ID   `cbor:"1,keyasint"`
	Addrs []string `cbor:"2,keyasint"`
}

// ContactOf encodes a contact.
func ContactOf(c dht.Contact) Contact { return Contact{ID: c.ID, Addrs: c.Addrs} }

// Check decodes a contact.
func (c Contact) Check() (dht.Contact, error) { return dht.NewContact(c.ID, c.Addrs) }

// Holding is one node's copy, in a survey.
type Holding struct {
	Node    Contact `cbor:"1,keyasint"`
	Role    string  `cbor:"2,keyasint"`
	Version uint64  `cbor:"3,keyasint"`
}

// Reply is the answer to a Request. An empty one says no.
type Reply struct {
	Clock uint64 `cbor:"1,keyasint"`
	// Born is when the node first ran, in Unix milliseconds, and Load how many bodies it is sending.
	Born int64  `cbor:"2,keyasint,omitzero"`
	Load uint32 `cbor:"3,keyasint,omitzero"`
	// Unknown says that the node does not know such a question.
	Unknown bool `cbor:"4,keyasint,omitzero"`

	// Closer names nodes nearer to the key: this one is not its home.
	Closer []Contact `cbor:"5,keyasint,omitempty"`
	// Holders names nodes to ask in place of this busy one.
	Holders []Contact `cbor:"6,keyasint,omitempty"`
	// Soon says that the holders' downloads may be only about to begin.
	Soon bool `cbor:"22,keyasint,omitzero"`
	// Vary asks for the lookup again, with a selection under these fields.
	Vary []string `cbor:"7,keyasint,omitempty"`
	// Head is the node's copy, with times counted from the request's arrival.
	Head *store.Record `cbor:"8,keyasint,omitzero"`
	// Usable says that Head answers the lookup; otherwise it is there to be validated.
	Usable bool `cbor:"9,keyasint,omitzero"`
	// Body says that the body follows.
	Body bool `cbor:"10,keyasint,omitzero"`
	// Arrived is how much of the body the node has.
	Arrived int64 `cbor:"11,keyasint,omitzero"`
	// Claim makes the asker the one to fetch. It owes an Offer or a Release on this stream.
	Claim bool `cbor:"12,keyasint,omitzero"`
	// Radius holds the object's replicas.
	Radius keyspace.Distance `cbor:"13,keyasint,omitzero"`
	// Taken says that a home has what was offered.
	Taken  bool `cbor:"14,keyasint,omitzero"`
	Wanted bool `cbor:"23,keyasint,omitzero"`
	// Purges are ones that the asker may have missed.
	Purges []Purge `cbor:"15,keyasint,omitempty"`

	// Counts holds, for each lease, the requests that the subtree answered since it last told.
	Counts []uint32           `cbor:"16,keyasint,omitempty"`
	Totals *popularity.Totals `cbor:"17,keyasint,omitzero"`
	// Reached is how many nodes a flood came to.
	Reached  uint32    `cbor:"18,keyasint,omitzero"`
	Holdings []Holding `cbor:"19,keyasint,omitempty"`
	// Held is how many of the nodes that a purge reached had a copy, and Empty how many
	// had none. An older node counts in neither, and drops the counts of its subtree.
	Held  uint32 `cbor:"24,keyasint,omitzero"`
	Empty uint32 `cbor:"25,keyasint,omitzero"`
	// Rate is a located URL's requests in a second, and Version its highest at the home.
	Rate    float64 `cbor:"20,keyasint,omitzero"`
	Version uint64  `cbor:"21,keyasint,omitzero"`
}
