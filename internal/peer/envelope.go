// Package peer is the protocol between nodes: its questions, their framing, and
// a client and server that notice a silent peer.
//
// The stream's protocol id carries the version. Within a version, keys are
// fixed for good, a new field takes a new key, and unknown keys are ignored.
package peer

import (
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// Question is something that one node asks another. R is the type of its reply.
type Question[R Reply] interface {
	question
	newReply() R
}

type question interface{ pack(*request) }

// Reply is the answer to a Question. An empty one says no.
type Reply interface{ ReplyHeader() *Header }

// Header is the part that all replies have.
type Header struct {
	// Clock is the highest version that the sender has seen.
	Clock uint64 `cbor:"1,keyasint"`
	// Born is when the node first ran, in Unix milliseconds, and Load how many bodies it is sending.
	Born int64  `cbor:"2,keyasint,omitzero"`
	Load uint32 `cbor:"3,keyasint,omitzero"`
	// Answered is the node's popularity.Load.
	Answered *float32 `cbor:"40,keyasint,omitempty"`
	// Unknown says that the node does not know such a question.
	Unknown bool `cbor:"4,keyasint,omitzero"`
	// Closer names better homes for the key: this node is not its home.
	Closer []Contact `cbor:"5,keyasint,omitempty"`
	// Body says that a body follows.
	Body bool `cbor:"10,keyasint,omitzero"`
	// Claim makes the asker the one to fetch. It then owes an Offer or a release.
	Claim bool `cbor:"12,keyasint,omitzero"`

	// Sent is when the question left. The reply's times count from then.
	Sent time.Time `cbor:"-"`
	// Call is the rest of the exchange, if there is a body or a claim. The asker must close it.
	Call *Call `cbor:"-"`
}

func (h *Header) ReplyHeader() *Header { return h }

// request is a question as it is encoded: the field that is set tells its kind.
type request struct {
	Clock uint64 `cbor:"1,keyasint"`
	// Avoid names nodes that the sender cannot reach, for a question that seeks a home.
	Avoid []dht.ID `cbor:"2,keyasint,omitempty"`

	Lookup *Lookup `cbor:"3,keyasint,omitzero"`
	Read   *Read   `cbor:"4,keyasint,omitzero"`
	Offer  *Offer  `cbor:"5,keyasint,omitzero"`
	// Release gives up a claim that brought nothing to share.
	Release    bool          `cbor:"6,keyasint,omitzero"`
	Invalidate *keyspace.Key `cbor:"7,keyasint,omitzero"`
	Locate     *keyspace.Key `cbor:"8,keyasint,omitzero"`
	Broadcast  *broadcast    `cbor:"9,keyasint,omitzero"`
	Leases     *Leases       `cbor:"10,keyasint,omitzero"`
	Gossip     *Gossip       `cbor:"11,keyasint,omitzero"`
	Wanted     *entry.ID     `cbor:"12,keyasint,omitzero"`
	// Changed is Invalidate.Version.
	Changed uint64 `cbor:"13,keyasint,omitzero"`

	// Current is unset only by the release that knows neither pieces nor weights.
	Current      bool          `cbor:"14,keyasint,omitzero"`
	FindPiece    *FindPiece    `cbor:"15,keyasint,omitzero"`
	Progress     *Progress     `cbor:"16,keyasint,omitzero"`
	ReadPiece    *ReadPiece    `cbor:"17,keyasint,omitzero"`
	KeepPiece    *KeepPiece    `cbor:"18,keyasint,omitzero"`
	SurveyPieces *SurveyPieces `cbor:"19,keyasint,omitzero"`
	// Answered is the sender's popularity.Load.
	Answered    *float32     `cbor:"20,keyasint,omitempty"`
	Greet       *Greet       `cbor:"21,keyasint,omitzero"`
	ListMembers *ListMembers `cbor:"22,keyasint,omitzero"`

	PurgePrefix *PurgePrefix `cbor:"23,keyasint,omitzero"`
	ListObjects *ListObjects `cbor:"24,keyasint,omitzero"`
	Describe    *Describe    `cbor:"25,keyasint,omitzero"`
	SumTraffic  *SumTraffic  `cbor:"26,keyasint,omitzero"`
	Hold        *Hold        `cbor:"27,keyasint,omitzero"`
	EndPins     *EndPins     `cbor:"28,keyasint,omitzero"`
}

// broadcast is a Purge or a Survey.
type broadcast struct {
	Depth  uint8         `cbor:"1,keyasint"`
	Purge  *ledger.Purge `cbor:"2,keyasint,omitzero"`
	Survey *keyspace.Key `cbor:"3,keyasint,omitzero"`
}

// unpack returns nil for a kind of question that this release does not know.
func (r *request) unpack() question {
	switch {
	case r.Lookup != nil:
		return r.Lookup
	case r.Read != nil:
		return r.Read
	case r.Offer != nil:
		return r.Offer
	case r.Invalidate != nil:
		return &Invalidate{*r.Invalidate, r.Changed}
	case r.Locate != nil:
		return &Locate{*r.Locate}
	case r.Broadcast != nil && r.Broadcast.Purge != nil:
		return &Purge{r.Broadcast.Depth, *r.Broadcast.Purge}
	case r.Broadcast != nil && r.Broadcast.Survey != nil:
		return &Survey{r.Broadcast.Depth, *r.Broadcast.Survey}
	case r.Leases != nil:
		return r.Leases
	case r.Gossip != nil:
		return r.Gossip
	case r.Wanted != nil:
		return &Wanted{*r.Wanted}
	case r.FindPiece != nil:
		return r.FindPiece
	case r.Progress != nil:
		return r.Progress
	case r.ReadPiece != nil:
		return r.ReadPiece
	case r.KeepPiece != nil:
		return r.KeepPiece
	case r.SurveyPieces != nil:
		return r.SurveyPieces
	case r.Greet != nil:
		return r.Greet
	case r.ListMembers != nil:
		return r.ListMembers
	case r.PurgePrefix != nil:
		return r.PurgePrefix
	case r.ListObjects != nil:
		return r.ListObjects
	case r.Describe != nil:
		return r.Describe
	case r.SumTraffic != nil:
		return r.SumTraffic
	case r.Hold != nil:
		return r.Hold
	case r.EndPins != nil:
		return r.EndPins
	}
	return nil
}

// traffic says what the exchange's bytes are counted as.
func (r *request) traffic() metrics.Traffic {
	switch {
	case r.Read != nil && r.Read.Purpose == ForReplica:
		return metrics.Replica
	case r.Lookup != nil, r.Read != nil, r.Offer != nil, r.Release, r.Invalidate != nil,
		r.FindPiece != nil, r.Progress != nil, r.ReadPiece != nil, r.KeepPiece != nil, r.SurveyPieces != nil:
		return metrics.Object
	}
	return metrics.Control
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

// MaxNamed is how many nodes a reply names.
const MaxNamed = 3

// Name encodes the nodes that a reply names.
func Name(nodes []dht.Contact) (named []Contact) {
	for _, node := range nodes {
		named = append(named, ContactOf(node))
	}
	return named
}

// Named returns the valid ones among the nodes that a reply names.
func Named(named []Contact) (nodes []dht.Contact) {
	for _, c := range named[:min(len(named), MaxNamed)] {
		if node, err := c.Check(); err == nil {
			nodes = append(nodes, node)
		}
	}
	return nodes
}
