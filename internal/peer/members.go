package peer

import (
	"errors"

	"github.com/pcache/pcache/internal/placement"
)

// MaxListed is how many members one reply lists.
const MaxListed = 2048

// Member is a placement.Member as it is encoded.
type Member struct {
	Node    Contact           `cbor:"1,keyasint"`
	Profile placement.Profile `cbor:"2,keyasint"`
}

// MemberOf encodes a member.
func MemberOf(m *placement.Member) Member { return Member{ContactOf(m.Contact), m.Profile} }

// Check decodes a member.
func (m *Member) Check() (*placement.Member, error) {
	contact, err := m.Node.Check()
	if err == nil && !m.Profile.Valid() {
		err = errors.New("the member's profile has a value out of range")
	}
	return &placement.Member{Contact: contact, Profile: m.Profile}, err
}

// Greet introduces a node to one that has entered its routing table.
type Greet struct {
	Sender Member `cbor:"1,keyasint"`
}

// ListMembers asks for the members that share Depth leading bits with the receiver, in the order of their keys.
type ListMembers struct {
	Depth uint8 `cbor:"1,keyasint"`
	Skip  int   `cbor:"2,keyasint,omitzero"`
}

// MembersReply answers Greet with the node itself, and ListMembers with up to MaxListed.
type MembersReply struct {
	Header
	Members []Member `cbor:"41,keyasint,omitempty"`
}

func (q *Greet) pack(r *request)       { r.Greet = q }
func (q *ListMembers) pack(r *request) { r.ListMembers = q }

func (*Greet) newReply() *MembersReply       { return new(MembersReply) }
func (*ListMembers) newReply() *MembersReply { return new(MembersReply) }
