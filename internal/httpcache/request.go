package httpcache

import (
	"net/http"
	"strings"
	"time"
)

// Needs is what a request demands of a stored response. It says nothing of
// the URL or the client, so it can travel to peers.
type Needs struct {
	// Reload asks for the origin's word, whatever is stored.
	Reload bool
	// MaxAge, MinFresh and MaxStale are the request's directives; zero sets no demand.
	MaxAge, MinFresh, MaxStale time.Duration
	// Credentials accepts only responses that are marked as meant for all.
	Credentials bool
	// Cookie accepts no heuristic freshness.
	Cookie bool
	// Approved says that the origin has just let this client have the URL.
	Approved bool
	// Verified accepts no body that was not checked against the digest in its URL.
	Verified bool
}

// Request is a client's request, as caching sees it.
type Request struct {
	Method string
	// URL is canonical.
	URL string
	// Header holds the end-to-end fields.
	Header http.Header
	Needs
	directives directives
}

// NewRequest reads what the request's fields mean for caching.
func NewRequest(method, canonicalURL string, header http.Header) Request {
	d := parseDirectives(header)
	pragma := len(header["Cache-Control"]) == 0 && pragmaNoCache(header)
	return Request{
		Method: method, URL: canonicalURL, Header: header, directives: d,
		Needs: Needs{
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
	return ""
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
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return false
	}
	return status >= 200 && status < 400
}

// impersonal lists the request fields that tell nothing about the person.
var impersonal = [...]string{"Accept", "Accept-Encoding", "Accept-Language", "User-Agent"}

// Refetch returns the fields with which any node can ask for resp again. It
// reports false if that would take something personal, or spend a signed link.
func (r *Request) Refetch(resp *Response) (http.Header, bool) {
	if r.Credentials || r.Cookie || hasSignedQuery(r.URL) {
		return nil, false
	}
	fields := http.Header{}
	for _, name := range impersonal {
		if values, ok := r.Header[name]; ok {
			fields[name] = values
		}
	}
	if VariantOf(r.URL, resp.Vary, fields) != VariantOf(r.URL, resp.Vary, r.Header) {
		return nil, false
	}
	return fields, true
}

func hasCredentials(h http.Header) bool {
	for name := range h {
		if namedLikeSecret(name) {
			return true
		}
	}
	return false
}

// hasSignedQuery reports whether a URL carries its own permission.
func hasSignedQuery(url string) bool {
	_, query, _ := strings.Cut(url, "?")
	for parameter := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(parameter, "="); namedLikeSecret(name) || strings.EqualFold(name, "sig") {
			return true
		}
	}
	return false
}

var secretWords = [...]string{"auth", "token", "key", "secret", "passw", "credential", "signature", "session", "jwt"}

func namedLikeSecret(name string) bool {
	switch name {
	case "Accept", "Accept-Encoding", "Accept-Language", "User-Agent", "Via":
		return false
	case "Npm-Auth-Type", "Npm-Session": // npm sends both when logged out too
		return false
	}
	name = strings.ToLower(name)
	for _, word := range secretWords {
		if strings.Contains(name, word) {
			return true
		}
	}
	return false
}
