package peer

import (
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
)

// The questions about the pieces of a large file. Rates are in bytes a second.

// FindPiece asks a file's home where to get a piece. The asker then counts as one of its holders.
type FindPiece struct {
	File  entry.File `cbor:"1,keyasint"`
	Index int        `cbor:"2,keyasint"`
	// Until is the piece before which the asker would stop fetching from the origin, or zero if it cannot fetch.
	Until int `cbor:"3,keyasint,omitzero"`
	// Failed names holders that did not deliver this piece, and Slow those that others have overtaken.
	Failed []dht.ID `cbor:"4,keyasint,omitempty"`
	Slow   []dht.ID `cbor:"5,keyasint,omitempty"`
	Speed  Speed    `cbor:"6,keyasint,omitzero"`
	// Lag, if set, asks for a second source beside a slow one.
	Lag *Lag `cbor:"7,keyasint,omitzero"`
	// Fetching says that the origin is sending the asker this piece already.
	Fetching bool `cbor:"8,keyasint,omitzero"`
}

// Speed is what a node knows of its own link. Zero is unknown, or no limit.
type Speed struct {
	// Peak is the best rate at which it has lately received.
	Peak        int64 `cbor:"1,keyasint,omitzero"`
	UploadLimit int64 `cbor:"2,keyasint,omitzero"`
}

// Lag describes a slow source.
type Lag struct {
	Source dht.ID `cbor:"1,keyasint"`
	Rate   int64  `cbor:"2,keyasint"`
	// Stalled says that next to nothing comes.
	Stalled bool `cbor:"3,keyasint,omitzero"`
	// Overtaken says that the origin has just been faster for this piece. It asks for the claim on the next ones.
	Overtaken bool `cbor:"4,keyasint,omitzero"`
}

// FindPieceReply has at most one of a holder, a claim and a trial.
type FindPieceReply struct {
	Header
	Holder *Contact `cbor:"26,keyasint,omitzero"`
	Run    *Run     `cbor:"27,keyasint,omitzero"`
	// Trial lets a lagging asker try the origin.
	Trial bool `cbor:"28,keyasint,omitzero"`
	// Peak is the home's own, if that shows how fast its link is.
	Peak int64 `cbor:"32,keyasint,omitzero"`
}

// Run is the claim to fetch the pieces from Next to before Until, in one request to the origin.
type Run struct {
	ID    uint64 `cbor:"1,keyasint"`
	Next  int    `cbor:"2,keyasint"`
	Until int    `cbor:"3,keyasint"`
}

// Progress tells a file's home how far a run has come. One that has ended has Until at Next.
type Progress struct {
	File entry.File `cbor:"1,keyasint"`
	Run  Run        `cbor:"2,keyasint"`
	Rate int64      `cbor:"3,keyasint,omitzero"`
	// Read says that a client of the sender is reading the file.
	Read  bool  `cbor:"4,keyasint,omitzero"`
	Speed Speed `cbor:"5,keyasint,omitzero"`
}

// ProgressReply says where the run is to stop.
type ProgressReply struct {
	Header
	Until int `cbor:"29,keyasint,omitzero"`
}

// ReadPiece asks for a piece from an offset within it. A body follows the reply if the node has the piece or is getting it.
type ReadPiece struct {
	File   entry.File `cbor:"1,keyasint"`
	Index  int        `cbor:"2,keyasint"`
	Offset int64      `cbor:"3,keyasint,omitzero"`
}

// ReadPieceReply says whether the node has all of the piece already.
type ReadPieceReply struct {
	Header
	Complete bool `cbor:"33,keyasint,omitzero"`
}

// KeepPiece asks a node to get a piece, and keep it for the cluster.
type KeepPiece struct {
	File  entry.File `cbor:"1,keyasint"`
	Index int        `cbor:"2,keyasint"`
	// Peak is the sender's. A node that is far slower declines, as it would hold up later readers.
	Peak int64 `cbor:"3,keyasint,omitzero"`
}

// SurveyPieces is broadcast as Purge is, and asks who has which pieces of a file.
type SurveyPieces struct {
	Depth uint8      `cbor:"1,keyasint"`
	File  entry.File `cbor:"2,keyasint"`
}

// SurveyPiecesReply lists the nodes of a subtree that have any.
type SurveyPiecesReply struct {
	Header
	Holdings []PieceHolding `cbor:"30,keyasint,omitempty"`
}

// PieceHolding is the complete pieces that one node has of a file.
type PieceHolding struct {
	Node Contact `cbor:"1,keyasint"`
	// Pieces has a bit for each, the lowest bit of a byte first.
	Pieces []byte `cbor:"2,keyasint"`
	Speed  Speed  `cbor:"3,keyasint,omitzero"`
	// Runs are the ones that it is fetching.
	Runs []Run `cbor:"4,keyasint,omitempty"`
}

// Has reports whether the node has a piece.
func (h *PieceHolding) Has(index int) bool {
	return index/8 < len(h.Pieces) && h.Pieces[index/8]>>(index%8)&1 == 1
}

func (q *FindPiece) pack(r *request)    { r.FindPiece = q }
func (q *Progress) pack(r *request)     { r.Progress = q }
func (q *ReadPiece) pack(r *request)    { r.ReadPiece = q }
func (q *KeepPiece) pack(r *request)    { r.KeepPiece = q }
func (q *SurveyPieces) pack(r *request) { r.SurveyPieces = q }

func (*FindPiece) newReply() *FindPieceReply       { return new(FindPieceReply) }
func (*Progress) newReply() *ProgressReply         { return new(ProgressReply) }
func (*ReadPiece) newReply() *ReadPieceReply       { return new(ReadPieceReply) }
func (*KeepPiece) newReply() *OfferReply           { return new(OfferReply) }
func (*SurveyPieces) newReply() *SurveyPiecesReply { return new(SurveyPiecesReply) }
