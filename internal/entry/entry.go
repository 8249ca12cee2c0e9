// Package entry holds what HTTP knows of a URL: its variants, each with a head,
// a version and a blob for its body. Of two versions, only the higher stays.
package entry

import (
	"crypto/rand"
	"encoding/binary"
	"net/http"
	"net/netip"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

// ID names an entry: one variant of one URL. The keys are part of the protocol.
type ID struct {
	Key     keyspace.Key      `cbor:"1,keyasint"`
	Variant httpcache.Variant `cbor:"2,keyasint,omitzero"`
}

// Blob returns the ID of the entry's blob. The variants of a URL form a group.
func (id ID) Blob() blob.ID {
	return blob.ID{Group: id.Key.Prefix(), Member: binary.BigEndian.Uint64(id.Variant[:])}
}

// BodyID names the bytes of one download. Copies with the same BodyID are
// the same to the last byte, whatever their version.
type BodyID [16]byte

// NewBodyID returns a BodyID that no other download has.
func NewBodyID() (id BodyID) {
	_, _ = rand.Read(id[:]) // never fails
	return id
}

// Head is all of an entry but its body. It is never changed once made.
type Head struct {
	httpcache.Response
	ID  ID
	URL string
	// Size is the body's length as announced, or blob.UnknownSize.
	Size   int64
	BodyID BodyID
	// InPieces says that the entry's own blob is empty, and its body a File. Digest is then the one in its URL, if any.
	InPieces bool
	Digest   []byte
	// Borrowed is set if those pieces are another URL's.
	Borrowed *Loan
	// Version rises with every answer from the origin.
	Version uint64
	// Epoch is the version of the last purge that was known when the fetch began.
	Epoch uint64
	// Source is the address that the origin answered from.
	Source netip.Addr
	// Refetch holds the fields with which the home may refresh the entry, if Refetchable.
	Refetch     http.Header
	Refetchable bool
}

// AsWhole returns the head under which a release that knows no pieces gets the body.
// Its BodyID differs, so that such a copy is never taken for the entry's own empty blob.
func (h *Head) AsWhole() *Head {
	whole := *h
	whole.InPieces, whole.Digest, whole.Borrowed, whole.BodyID[0] = false, nil, nil, ^h.BodyID[0]
	return &whole
}

// blobSize returns the size of the entry's own blob, or blob.UnknownSize.
func (h *Head) blobSize() int64 {
	if h.InPieces {
		return 0
	}
	return h.Size
}

// Footprint estimates the memory that an entry takes beside its body.
func (h *Head) Footprint() int64 {
	const perEntry, perField = 1024, 64
	n := perEntry + len(h.URL)
	if h.Borrowed != nil {
		n += len(h.Borrowed.Sums)
	}
	for _, header := range [...]http.Header{h.Header, h.Refetch} {
		for name, values := range header {
			for _, value := range values {
				n += perField + 2*(len(name)+len(value)) // parsed, and as Fields writes it
			}
		}
	}
	return int64(n)
}

// Tag is that of the URL's host.
func (h *Head) Tag() blob.Tag { return hostTag(httpcache.Prefix(h.URL).Host()) }

// Entry is a stored response, complete or still arriving.
type Entry struct {
	*Head
	Blob *blob.Blob
}

// Complete reports whether all of the body is here.
func (e *Entry) Complete() bool {
	_, complete := e.Blob.Progress()
	return complete
}

// Transient reports whether the entry is only passing through this node.
func (e *Entry) Transient() bool { return e.Blob.Retention() == blob.Transient }

// Record encodes the head for a peer, with times counted from anchor.
func (e *Entry) Record(anchor time.Time) *Record { return e.Head.Record(e.Blob.Length(), anchor) }
