package entry

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"hash"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

// MaxNamedSize bounds a body that other URLs can share, so that its Sums fit in a head.
const MaxNamedSize = 64 << 30

// NameVariant is the variant of every entry whose body is a Name. By it the index alone tells them from users' objects.
var NameVariant = httpcache.Variant([]byte("name of content."))

// IsName reports whether a blob holds a Name.
func IsName(id blob.ID) bool { return id.Member == ID{Variant: NameVariant}.Blob().Member }

// Name says which entry has some content. Its keys are part of the disk format and the protocol.
type Name struct {
	URL     string            `cbor:"1,keyasint"`
	Variant httpcache.Variant `cbor:"2,keyasint,omitzero"`
	Body    BodyID            `cbor:"3,keyasint"`
	Size    int64             `cbor:"4,keyasint"`
	Epoch   uint64            `cbor:"5,keyasint,omitzero"`
	Tag     string            `cbor:"6,keyasint,omitempty"`
	// Sums is set if the body is in pieces.
	Sums Sums `cbor:"7,keyasint,omitempty"`
}

// Encode returns the name as an entry's body.
func (n *Name) Encode() []byte {
	text, _ := encoding.Marshal(n) // these types never fail
	return text
}

// DecodeName checks and decodes an entry's body.
func DecodeName(text []byte) (*Name, error) {
	var n Name
	if err := decoding.Unmarshal(text, &n); err != nil {
		return nil, err
	}
	if n.Size <= 0 || n.Size > MaxNamedSize || n.Sums != nil && !n.Sums.cover(n.Size) {
		return nil, errors.New("the name has a value out of range")
	}
	return &n, nil
}

// Loan lets an entry read the pieces of another URL. That URL's origin may since have
// sent other bytes for them, so each piece is checked before any of it is used.
type Loan struct {
	Key  keyspace.Key `cbor:"1,keyasint"`
	Sums Sums         `cbor:"2,keyasint"`
}

// Sums holds the start of each piece's SHA-256.
type Sums []byte

const sumSize = 16

func (s Sums) cover(size int64) bool { return len(s) == File{Length: size}.Pieces()*sumSize }

// Match reports whether a piece has this SHA-256.
func (s Sums) Match(index int, sum []byte) bool {
	return bytes.Equal(s[index*sumSize:][:sumSize], sum[:sumSize])
}

// Summer makes the Sums of the file that is written to it. The zero value is ready.
type Summer struct {
	sums  Sums
	piece hash.Hash
	left  int
}

func (s *Summer) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if s.left == 0 {
			s.sums, s.piece, s.left = s.Sums(), sha256.New(), PieceSize
		}
		n, _ := s.piece.Write(rest[:min(len(rest), s.left)]) // never fails
		rest, s.left = rest[n:], s.left-n
	}
	return len(p), nil
}

// Sums returns those of all that has been written.
func (s *Summer) Sums() Sums {
	if s.piece == nil {
		return nil
	}
	return append(s.sums, s.piece.Sum(nil)[:sumSize]...)
}
