package httpcache

import (
	"net/http"
	"strings"
	"time"
)

// HasValidator reports whether the origin can be asked if the response still holds.
func (r *Response) HasValidator() bool {
	return r.Status == http.StatusOK && (r.Header.Get("Etag") != "" || r.Header.Get("Last-Modified") != "")
}

// Validation returns a copy of a client's fields that asks whether r still
// holds (RFC 9111 §4.3.1). The client's own validators give way, since a 304
// to those would say nothing about r.
func (r *Response) Validation(request http.Header) http.Header {
	h := request.Clone()
	delete(h, "If-None-Match")
	delete(h, "If-Modified-Since")
	if tag := r.Header.Get("Etag"); tag != "" {
		h.Set("If-None-Match", tag)
	}
	if modified := r.Header.Get("Last-Modified"); modified != "" {
		h.Set("If-Modified-Since", modified)
	}
	return h
}

// ConfirmedBy reports whether the fields of a 304 speak of this response
// (RFC 9111 §4.3.4).
func (r *Response) ConfirmedBy(h http.Header) bool {
	if tag := h.Get("Etag"); tag != "" && r.Header.Get("Etag") != "" {
		return weakMatch(tag, r.Header.Get("Etag"))
	}
	theirs, ok := dateField(h, "Last-Modified")
	ours, dated := dateField(r.Header, "Last-Modified")
	return !ok || !dated || theirs.Equal(ours)
}

// describesBytes lists the fields that a 304 may not change, as the stored
// body depends on them (RFC 9111 §3.2).
var describesBytes = [...]string{"Content-Encoding", "Content-Range", "Content-Md5", "Content-Digest", "Etag"}

// Freshen returns the response with the fields of a 304 applied.
func (r *Response) Freshen(update http.Header, sent, received time.Time) Response {
	merged := r.Header.Clone()
	delete(merged, "Date")
	for name, values := range update {
		merged[name] = values
	}
	for _, name := range describesBytes {
		if values, ok := r.Header[name]; ok {
			merged[name] = values
		} else {
			delete(merged, name)
		}
	}
	return Receive(r.Status, merged, sent, received)
}

// Resembles reports whether nothing in two heads says that their bodies differ.
func (r *Response) Resembles(other *Response) bool {
	for _, name := range [...]string{"Etag", "Last-Modified", "Content-Encoding", "Content-Type"} {
		if r.Header.Get(name) != other.Header.Get(name) {
			return false
		}
	}
	return r.Status == other.Status
}

// StrongTag returns the response's entity tag, if it vouches for every byte.
func (r *Response) StrongTag() (string, bool) {
	tag := r.Header.Get("Etag")
	return tag, strings.HasPrefix(tag, `"`)
}

// ContentTag returns what vouches for every byte of a body: a strong ETag, or else a registry's digest. It may be empty.
func ContentTag(h http.Header) string {
	if tag := h.Get("Etag"); strings.HasPrefix(tag, `"`) {
		return tag
	}
	return h.Get("Docker-Content-Digest")
}

// NotModified reports whether the client's own copy is this response, so that
// a 304 answers it (RFC 9111 §4.3.2).
func (r *Response) NotModified(request http.Header) bool {
	if r.Status/100 != 2 {
		return false
	}
	if tags, ok := request["If-None-Match"]; ok {
		for tag := range Members(tags) {
			if tag == "*" || weakMatch(tag, r.Header.Get("Etag")) {
				return true
			}
		}
		return false
	}
	since, ok := dateField(request, "If-Modified-Since")
	if !ok {
		return false
	}
	modified, ok := dateField(r.Header, "Last-Modified")
	if !ok {
		modified, ok = dateField(r.Header, "Date")
	}
	return ok && !modified.After(since)
}

func weakMatch(a, b string) bool {
	return b != "" && strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/")
}
