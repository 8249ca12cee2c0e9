package httpcache

import (
	"net/http"
	"strings"
	"time"
)

// Constraints are what a request demands of a stored response. They say nothing of
// the URL or the client, so they can travel to peers, under these keys.
type Constraints struct {
	// Reload asks for the origin's word, whatever is stored.
	Reload bool `cbor:"1,keyasint,omitzero"`
	// MaxAge, MinFresh and MaxStale are the request's directives; zero sets no demand.
	MaxAge   time.Duration `cbor:"2,keyasint,omitzero"`
	MinFresh time.Duration `cbor:"3,keyasint,omitzero"`
	MaxStale time.Duration `cbor:"4,keyasint,omitzero"`
	// Credentials accepts only responses that are marked as meant for all.
	Credentials bool `cbor:"5,keyasint,omitzero"`
	// Cookie accepts no heuristic freshness.
	Cookie bool `cbor:"6,keyasint,omitzero"`
	// Approved says that the origin has just let this client have the URL.
	Approved bool `cbor:"7,keyasint,omitzero"`
	// Verified accepts no body that was not checked against the digest in its URL.
	Verified bool `cbor:"8,keyasint,omitzero"`
}

// Request is a client's request, as caching sees it.
type Request struct {
	Method string
	// URL is canonical.
	URL string
	// Header holds the end-to-end fields.
	Header http.Header
	Constraints
	// Rule is what this node's rule for the URL changes about its responses.
	Rule Overrides
	// File is what the origin has just said of the file behind a signed link. It is the value of FileField.
	File string
	// Exact, if set, is the variant that the request selects whatever its fields.
	Exact      *Variant
	directives directives
}

// NewRequest reads what the request's fields mean for caching.
func NewRequest(method, canonicalURL string, header http.Header) Request {
	d := parseDirectives(header)
	pragma := len(header["Cache-Control"]) == 0 && pragmaNoCache(header)
	return Request{
		Method: method, URL: canonicalURL, Header: header, directives: d,
		Constraints: Constraints{
			Reload:      d.noCache || pragma || d.maxAge.set && d.maxAge.value == 0,
			MaxAge:      d.maxAge.value,
			MinFresh:    d.minFresh.value,
			MaxStale:    d.maxStale.value,
			Credentials: hasCredentials(header),
			Cookie:      len(header["Cookie"]) > 0,
		},
	}
}

// AcceptAnyAge sets the request's max-age aside, for a URL whose content cannot
// change. As in RFC 8246, no-cache still reaches the origin.
func (r *Request) AcceptAnyAge() {
	if r.directives.maxAge.set {
		r.Reload, r.MaxAge = r.directives.noCache, 0
	}
}

// IgnoreNoStore sets the request's no-store aside.
func (r *Request) IgnoreNoStore() { r.directives.noStore = false }

// Bypass says why no stored response can ever answer the request, if so.
func (r *Request) Bypass() Reason {
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return ReasonMethod
	case r.directives.noStore:
		return ReasonRequestNoStore
	case len(r.Header["If-Match"]) > 0 || len(r.Header["If-Unmodified-Since"]) > 0:
		return ReasonPrecondition
	}
	for name := range r.Header {
		if changesTheQuestion(name) {
			return ReasonVendorField
		}
	}
	return ""
}

// changesTheQuestion knows the fields by which a vendor takes a range, a
// condition or another method, such as x-ms-range. No Vary ever names them.
func changesTheQuestion(name string) bool {
	switch name {
	case "Range", "If-Range", "If-None-Match", "If-Modified-Since":
		return false
	case "X-Http-Method-Override", "X-Http-Method", "X-Method-Override":
		return true
	}
	return hasWord(name, "Range") || hasWord(name, "If")
}

// hasWord reports whether a canonical field name has a word between its hyphens.
func hasWord(name, word string) bool {
	for part := range strings.SplitSeq(name, "-") {
		if part == word {
			return true
		}
	}
	return false
}

// OnlyIfCached reports whether the client forbids asking the origin.
func (r *Request) OnlyIfCached() bool { return r.directives.onlyIfCached }

// Conditional reports whether the client holds a copy that it wants validated.
func (r *Request) Conditional() bool {
	return len(r.Header["If-None-Match"]) > 0 || len(r.Header["If-Modified-Since"]) > 0
}

// Partial reports whether the origin's answer would lack part of the body.
func (r *Request) Partial() bool {
	ranges := r.Header["Range"]
	return r.Method == http.MethodHead || len(ranges) > 0 && ranges[0] != "bytes=0-"
}

// Invalidates reports whether a response with this status makes what is
// stored for the URL obsolete (RFC 9111 §4.4).
func (r *Request) Invalidates(status int) bool {
	return !IsSafe(r.Method) && status >= 200 && status < 400
}

// IsSafe reports whether a method only reads (RFC 9110 §9.2.1).
func IsSafe(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}
