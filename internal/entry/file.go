package entry

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/keyspace"
)

const (
	// PieceSize is part of the disk format and the protocol.
	PieceSize = 2 << 20
	// MaxFileSize bounds a body that is stored in pieces.
	MaxFileSize = 1 << 40

	// A piece's blob has pieceMark in the top of its Member, above the start of its URL's key.
	// So the index alone tells pieces from entries, and finds those that a purge removes.
	pieceMark, urlBits = 0x504945, 40
)

// File names a body that is stored in pieces, apart from its entry. The keys are part of the protocol.
type File struct {
	Key    keyspace.Key `cbor:"1,keyasint"`
	Body   BodyID       `cbor:"2,keyasint"`
	Length int64        `cbor:"3,keyasint"`
	// Private keeps it on this node. No peer can name such a file.
	Private bool `cbor:"-"`
}

// FileID returns the BodyID that every download of the same bytes gets, on any node.
// validator is the response's strong ETag, or the digest in its URL.
func (h *Head) FileID(validator string, private bool) BodyID {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %x %d %d %q %q %t %t",
		h.URL, h.ID.Variant, h.Size, h.Epoch, validator, h.Header.Get("Content-Encoding"), h.Overrides.NeedsApproval, private))
	return BodyID(sum[:len(BodyID{})])
}

// Pieces returns how many the file has.
func (f File) Pieces() int { return int((f.Length + PieceSize - 1) / PieceSize) }

// Valid reports whether a file that a peer named could exist, and has this piece.
func (f File) Valid(index int) bool {
	return f.Length > 0 && f.Length <= MaxFileSize && index >= 0 && index < f.Pieces()
}

// Offset returns where a piece starts. That of the piece after the last is the file's length.
func (f File) Offset(index int) int64 { return min(int64(index)*PieceSize, f.Length) }

// PieceLength returns the size of a piece.
func (f File) PieceLength(index int) int64 { return f.Offset(index+1) - f.Offset(index) }

// PieceID returns the ID of a piece's blob.
func (f File) PieceID(index int) blob.ID {
	const step = 0x9e3779b97f4a7c15 // odd, so that no two pieces meet
	return blob.ID{Group: binary.BigEndian.Uint64(f.Body[:]) + uint64(index)*step, Member: PieceMember(f.Key)}
}

// PieceLabel returns the label of a piece's blob. Unlike the ID, it names the piece in full.
func (f File) PieceLabel(index int) blob.RawLabel {
	return fmt.Appendf(nil, "piece %s %x %d %d %t", f.Key, f.Body, f.Length, index, f.Private)
}

// PieceMember returns the Member of all the pieces of a URL.
func PieceMember(key keyspace.Key) uint64 { return pieceMark<<urlBits | key.Prefix()>>(64-urlBits) }

// IsPiece reports whether a blob is a piece, and not an entry's.
func IsPiece(id blob.ID) bool { return id.Member>>urlBits == pieceMark }
