package store

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"
	"unicode"

	"golang.org/x/net/http/httpguts"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

// MaxVersion keeps versions exact in JSON, and leaves room to rise.
const MaxVersion = 1 << 52

// Record is a Meta as it is encoded outside this process. Its keys are fixed
// for good; a new field takes a new key.
type Record struct {
	URL     string            `cbor:"1,keyasint"`
	Variant httpcache.Variant `cbor:"2,keyasint,omitzero"`
	Status  int               `cbor:"3,keyasint"`
	Header  http.Header       `cbor:"4,keyasint"`
	// Born is in microseconds after a moment that writer and reader agree on.
	Born        int64       `cbor:"5,keyasint"`
	Size        int64       `cbor:"6,keyasint"`
	Body        BodyID      `cbor:"7,keyasint"`
	Version     uint64      `cbor:"8,keyasint"`
	Epoch       uint64      `cbor:"9,keyasint,omitzero"`
	Source      []byte      `cbor:"10,keyasint"`
	Refetch     http.Header `cbor:"11,keyasint,omitempty"`
	Refetchable bool        `cbor:"12,keyasint,omitzero"`
	Terms       Terms       `cbor:"13,keyasint,omitzero"`
}

// Terms is httpcache.Terms with its keys.
type Terms struct {
	Lifetime   time.Duration `cbor:"1,keyasint,omitzero"`
	NoGuess    bool          `cbor:"2,keyasint,omitzero"`
	Revalidate bool          `cbor:"3,keyasint,omitzero"`
	Vary       []string      `cbor:"4,keyasint,omitempty"`
	Guarded    bool          `cbor:"5,keyasint,omitzero"`
	Overrides  bool          `cbor:"6,keyasint,omitzero"`
	Verified   bool          `cbor:"7,keyasint,omitzero"`
}

// Record encodes the object's head, with times counted from anchor.
func (o *Object) Record(anchor time.Time) *Record {
	return &Record{
		URL: o.URL, Variant: o.ID.Variant, Status: o.Status, Header: o.Header,
		Born: o.Born.UnixMicro() - anchor.UnixMicro(), Size: o.Length(), Body: o.Body,
		Version: o.Version, Epoch: o.Epoch, Source: o.Source.AsSlice(),
		Refetch: o.Refetch, Refetchable: o.Refetchable, Terms: Terms(o.Terms),
	}
}

// Meta checks and decodes a record whose times count from anchor.
func (r *Record) Meta(anchor time.Time) (*Meta, error) {
	const maxMicros = int64(200 * 365 * 24 * time.Hour / time.Microsecond)
	source, hasSource := netip.AddrFromSlice(r.Source)
	canonical, err := httpcache.CanonicalURL(r.URL)
	switch {
	case err != nil || canonical != r.URL:
		return nil, errors.New("the record's URL is not canonical")
	case r.Status < 200 || r.Status > 599 || r.Status == http.StatusPartialContent || r.Status == http.StatusNotModified:
		return nil, fmt.Errorf("the record has status %d", r.Status)
	case r.Size < UnknownSize, r.Version > MaxVersion, r.Epoch > MaxVersion, r.Born < -maxMicros, r.Born > maxMicros, !hasSource:
		return nil, errors.New("the record has a value out of range")
	case r.Header == nil || !validFields(r.Header) || !validFields(r.Refetch):
		return nil, errors.New("the record has an invalid field")
	}
	httpcache.RemoveHopByHop(r.Header)
	delete(r.Header, "Content-Length")
	delete(r.Header, "Age")
	httpcache.RemovePersonal(r.Header)
	return &Meta{
		Response: httpcache.Restore(r.Status, r.Header, time.UnixMicro(anchor.UnixMicro()+r.Born)).Under(httpcache.Terms(r.Terms)),
		ID:       ID{Key: keyspace.Of(r.URL), Variant: r.Variant},
		URL:      r.URL, Size: r.Size, Body: r.Body, Version: r.Version, Epoch: r.Epoch,
		Source: source, Refetch: r.Refetch, Refetchable: r.Refetchable,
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
