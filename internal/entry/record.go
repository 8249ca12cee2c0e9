package entry

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"
	"unicode"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/net/http/httpguts"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

// MaxVersion keeps versions exact in JSON, and leaves room to rise.
const MaxVersion = 1 << 52

// Record is a Head as it is encoded, on the disk and between peers. Its keys are fixed
// for good; a new field takes a new key.
type Record struct {
	URL     string            `cbor:"1,keyasint"`
	Variant httpcache.Variant `cbor:"2,keyasint,omitzero"`
	Status  int               `cbor:"3,keyasint"`
	Header  http.Header       `cbor:"4,keyasint"`
	// Born is in microseconds after a moment that writer and reader agree on.
	Born        int64               `cbor:"5,keyasint"`
	Size        int64               `cbor:"6,keyasint"`
	Body        BodyID              `cbor:"7,keyasint"`
	Version     uint64              `cbor:"8,keyasint"`
	Epoch       uint64              `cbor:"9,keyasint,omitzero"`
	Source      []byte              `cbor:"10,keyasint"`
	Refetch     http.Header         `cbor:"11,keyasint,omitempty"`
	Refetchable bool                `cbor:"12,keyasint,omitzero"`
	Overrides   httpcache.Overrides `cbor:"13,keyasint,omitzero"`
	InPieces    bool                `cbor:"14,keyasint,omitzero"`
	Digest      []byte              `cbor:"15,keyasint,omitempty"`
	Borrowed    *Loan               `cbor:"16,keyasint,omitempty"`
}

// Record encodes the head of a blob of this length, with times counted from anchor.
func (h *Head) Record(length int64, anchor time.Time) *Record {
	if h.InPieces {
		length = h.Size
	}
	return &Record{
		URL: h.URL, Variant: h.ID.Variant, Status: h.Status, Header: h.Header,
		Born: h.Born.UnixMicro() - anchor.UnixMicro(), Size: length, Body: h.BodyID,
		Version: h.Version, Epoch: h.Epoch, Source: h.Source.AsSlice(),
		Refetch: h.Refetch, Refetchable: h.Refetchable, Overrides: h.Overrides, InPieces: h.InPieces, Digest: h.Digest, Borrowed: h.Borrowed,
	}
}

// Strings are bytes, since URLs and field values need not be UTF-8. The options are valid as written.
var (
	encoding, _ = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	decoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode()
)

// Encode returns the head as it is saved with its body.
func (h *Head) Encode(length int64) ([]byte, error) {
	return encoding.Marshal(h.Record(length, time.Unix(0, 0)))
}

func decodeHead(text []byte) (*Head, error) {
	var record Record
	if err := decoding.Unmarshal(text, &record); err != nil {
		return nil, err
	}
	return record.Head(time.Unix(0, 0))
}

// Head checks and decodes a record whose times count from anchor.
func (r *Record) Head(anchor time.Time) (*Head, error) {
	const maxMicros = int64(200 * 365 * 24 * time.Hour / time.Microsecond)
	source, hasSource := netip.AddrFromSlice(r.Source)
	canonical, err := httpcache.CanonicalURL(r.URL)
	switch {
	case err != nil || canonical != r.URL:
		return nil, errors.New("the record's URL is not canonical")
	case r.Status < 200 || r.Status > 599 || r.Status == http.StatusPartialContent || r.Status == http.StatusNotModified:
		return nil, fmt.Errorf("the record has status %d", r.Status)
	case r.Size < blob.UnknownSize, r.Version > MaxVersion, r.Epoch > MaxVersion, r.Born < -maxMicros, r.Born > maxMicros, !hasSource,
		r.InPieces && !(File{Length: r.Size}).Valid(0), r.Borrowed != nil && !r.Borrowed.Sums.cover(r.Size):
		return nil, errors.New("the record has a value out of range")
	case r.Header == nil || !validFields(r.Header) || !validFields(r.Refetch):
		return nil, errors.New("the record has an invalid field")
	}
	httpcache.RemoveHopByHop(r.Header)
	delete(r.Header, "Content-Length")
	delete(r.Header, "Age")
	httpcache.RemovePersonal(r.Header)
	return &Head{
		Response: httpcache.Restore(r.Status, r.Header, time.UnixMicro(anchor.UnixMicro()+r.Born)).Under(r.Overrides),
		ID:       ID{Key: keyspace.Of(r.URL), Variant: r.Variant},
		URL:      r.URL, Size: r.Size, BodyID: r.Body, Version: r.Version, Epoch: r.Epoch,
		Source: source, Refetch: r.Refetch, Refetchable: r.Refetchable, InPieces: r.InPieces, Digest: r.Digest, Borrowed: r.Borrowed,
	}, nil
}

func validFields(h http.Header) bool {
	for name, values := range h {
		if strings.ContainsFunc(name, unicode.IsControl) || name == "" || name != http.CanonicalHeaderKey(name) {
			return false
		}
		for _, value := range values {
			if !httpguts.ValidHeaderFieldValue(value) {
				return false
			}
		}
	}
	return true
}
