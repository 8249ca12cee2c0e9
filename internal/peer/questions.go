package peer

import (
	"time"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// Lookup asks for an entry by hashes alone.
type Lookup struct {
	Key keyspace.Key `cbor:"1,keyasint"`
	// Selections holds the asker's variant under each Vary that it knows or guesses.
	Selections  []Selection           `cbor:"2,keyasint,omitempty"`
	Constraints httpcache.Constraints `cbor:"3,keyasint,omitzero"`
	Mode        Mode                  `cbor:"4,keyasint,omitzero"`
	HeadOnly    bool                  `cbor:"5,keyasint,omitzero"`
	// Insist declines a referral to other holders.
	Insist bool `cbor:"6,keyasint,omitzero"`
	// Budget is how much longer silent nodes may hold up the request.
	Budget time.Duration `cbor:"7,keyasint,omitzero"`
	// Epoch is the last purge of the URL that the asker knows.
	Epoch uint64 `cbor:"8,keyasint,omitzero"`
	// Soon asks a holder to wait briefly, as its download may not have begun.
	Soon bool `cbor:"9,keyasint,omitzero"`
}

// Selection is the variant that a request selects under one Vary.
type Selection struct {
	Vary    []string          `cbor:"1,keyasint"`
	Variant httpcache.Variant `cbor:"2,keyasint"`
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

// LookupReply has a copy, a claim, or says whom or what to ask next.
type LookupReply struct {
	ReadReply
	// Usable says that Head answers the lookup; otherwise it is there to be validated.
	Usable bool `cbor:"9,keyasint,omitzero"`
	// Holders names nodes to ask in place of this busy one. Soon says that their downloads may be only about to begin.
	Holders []Contact `cbor:"6,keyasint,omitempty"`
	Soon    bool      `cbor:"22,keyasint,omitzero"`
	// Vary asks for the lookup again, with a selection under these fields.
	Vary []string `cbor:"7,keyasint,omitempty"`
	// Radius, around the home, holds the entry's replicas.
	Radius keyspace.Distance `cbor:"13,keyasint,omitzero"`
	// Purges has the URL's last purge, if the asker has missed it.
	Purges []ledger.Purge `cbor:"15,keyasint,omitempty"`
}

// Read asks for a known entry. Entries only ever move because they are asked
// for, which lets the asker bound their age by its own clock.
type Read struct {
	ID      entry.ID `cbor:"1,keyasint"`
	Purpose Purpose  `cbor:"2,keyasint,omitzero"`
	// Body, if set, accepts no other bytes.
	Body entry.BodyID `cbor:"3,keyasint,omitzero"`
	// Have is a body that need not be sent again.
	Have   entry.BodyID `cbor:"4,keyasint,omitzero"`
	Offset int64        `cbor:"5,keyasint,omitzero"`
	// Length is zero for all the rest.
	Length int64 `cbor:"6,keyasint,omitzero"`
}

// Purpose says why an entry is read.
type Purpose uint8

// The reasons to read an entry.
const (
	ForClient Purpose = iota
	ForHome
	ForReplica
)

// ReadReply describes a node's copy.
type ReadReply struct {
	Header
	// Head has its times counted from the question's arrival.
	Head *entry.Record `cbor:"8,keyasint,omitzero"`
	// Arrived is how much of the body the node has.
	Arrived int64 `cbor:"11,keyasint,omitzero"`
}

// Offer tells a home that the sender has a version for it to read.
type Offer struct {
	ID      entry.ID `cbor:"1,keyasint"`
	Version uint64   `cbor:"2,keyasint"`
}

// OfferReply says whether the home has what was offered, or else which purge bars it.
type OfferReply struct {
	Header
	Taken  bool           `cbor:"14,keyasint,omitzero"`
	Purges []ledger.Purge `cbor:"15,keyasint,omitempty"`
}

// Wanted asks a home whether anyone reads an entry that is still arriving.
type Wanted struct{ ID entry.ID }

// WantedReply answers Wanted.
type WantedReply struct {
	Header
	Wanted bool `cbor:"23,keyasint,omitzero"`
}

// Invalidate tells a home that an unsafe method succeeded on a URL.
type Invalidate struct {
	Key keyspace.Key
	// Version is set if that was a while ago, when another node was the home.
	Version uint64
}

// Locate asks a home what it knows of a URL.
type Locate struct{ Key keyspace.Key }

// LocateReply has the URL's requests in a second, and its highest version at the home.
type LocateReply struct {
	Header
	Rate    float64 `cbor:"20,keyasint,omitzero"`
	Version uint64  `cbor:"21,keyasint,omitzero"`
	// File is set if the body of that version is in pieces.
	File *entry.File `cbor:"31,keyasint,omitzero"`
}

// Purge is broadcast to every node that shares Depth leading bits with the receiver.
type Purge struct {
	Depth uint8
	ledger.Purge
}

// PurgeReply counts nodes: those that the purge reached, and of them those that had a copy and those that had
// none. An older node counts in neither of the last two, and drops those counts of its subtree.
type PurgeReply struct {
	Header
	Reached uint32 `cbor:"18,keyasint,omitzero"`
	Held    uint32 `cbor:"24,keyasint,omitzero"`
	Empty   uint32 `cbor:"25,keyasint,omitzero"`
}

// Survey is broadcast as Purge is, and asks who holds a URL.
type Survey struct {
	Depth uint8
	Key   keyspace.Key
}

// SurveyReply lists the copies in a subtree.
type SurveyReply struct {
	Header
	Holdings []Holding `cbor:"19,keyasint,omitempty"`
}

// Holding is one node's copy.
type Holding struct {
	Node    Contact `cbor:"1,keyasint"`
	Role    string  `cbor:"2,keyasint"`
	Version uint64  `cbor:"3,keyasint"`
}

// Leases goes down the tree of acceleration nodes, to those that share Depth
// leading bits with the receiver.
type Leases struct {
	Depth uint8 `cbor:"1,keyasint"`
	// Term is how long the leases last.
	Term   time.Duration `cbor:"2,keyasint"`
	Home   Contact       `cbor:"3,keyasint"`
	Leases []Lease       `cbor:"4,keyasint"`
	// AroundHome says that each radius is around Home. The release that knows no weights puts it around the entry's key.
	AroundHome bool `cbor:"5,keyasint,omitzero"`
}

// Centre returns the position that a lease's radius is around.
func (q *Leases) Centre(lease *Lease) keyspace.Key {
	if q.AroundHome {
		return q.Home.ID.Key()
	}
	return lease.ID.Key
}

// Lease makes the nodes within Radius hold a version of its entry,
// and ends the leases of the others within Reach.
type Lease struct {
	ID      entry.ID          `cbor:"1,keyasint"`
	Version uint64            `cbor:"2,keyasint"`
	Radius  keyspace.Distance `cbor:"3,keyasint"`
	Reach   keyspace.Distance `cbor:"4,keyasint"`
	// Rate is the requests in an interval, for the node that becomes home next.
	Rate float32 `cbor:"5,keyasint"`
}

// LeasesReply has, for each lease, the requests that the subtree answered since it last told.
type LeasesReply struct {
	Header
	Counts []uint32 `cbor:"16,keyasint,omitempty"`
}

// Gossip is what a node tells a member of one of its buckets, every interval.
type Gossip struct {
	Totals popularity.Totals `cbor:"1,keyasint"`
	Purges ledger.Digests    `cbor:"2,keyasint,omitzero"`
	// Members is a digest of the members that the totals are about.
	Members uint64 `cbor:"3,keyasint,omitzero"`
	// Prefixes is the digest of the purges by prefix.
	Prefixes uint64 `cbor:"4,keyasint,omitzero"`
}

// GossipReply has the other side's totals, and the purges that the asker may have missed.
type GossipReply struct {
	Header
	Purges   []ledger.Purge       `cbor:"15,keyasint,omitempty"`
	Totals   *popularity.Totals   `cbor:"17,keyasint,omitzero"`
	Members  uint64               `cbor:"42,keyasint,omitzero"`
	Prefixes []ledger.PrefixPurge `cbor:"54,keyasint,omitempty"`
}

func (q *Lookup) pack(r *request)     { r.Lookup = q }
func (q *Read) pack(r *request)       { r.Read = q }
func (q *Offer) pack(r *request)      { r.Offer = q }
func (q *Wanted) pack(r *request)     { r.Wanted = &q.ID }
func (q *Invalidate) pack(r *request) { r.Invalidate, r.Changed = &q.Key, q.Version }
func (q *Locate) pack(r *request)     { r.Locate = &q.Key }
func (q *Purge) pack(r *request)      { r.Broadcast = &broadcast{Depth: q.Depth, Purge: &q.Purge} }
func (q *Survey) pack(r *request)     { r.Broadcast = &broadcast{Depth: q.Depth, Survey: &q.Key} }
func (q *Leases) pack(r *request)     { r.Leases = q }
func (q *Gossip) pack(r *request)     { r.Gossip = q }

func (*Lookup) newReply() *LookupReply { return new(LookupReply) }
func (*Read) newReply() *ReadReply     { return new(ReadReply) }
func (*Offer) newReply() *OfferReply   { return new(OfferReply) }
func (*Wanted) newReply() *WantedReply { return new(WantedReply) }
func (*Invalidate) newReply() *Header  { return new(Header) }
func (*Locate) newReply() *LocateReply { return new(LocateReply) }
func (*Purge) newReply() *PurgeReply   { return new(PurgeReply) }
func (*Survey) newReply() *SurveyReply { return new(SurveyReply) }
func (*Leases) newReply() *LeasesReply { return new(LeasesReply) }
func (*Gossip) newReply() *GossipReply { return new(GossipReply) }
