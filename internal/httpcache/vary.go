package httpcache

import (
	"crypto/sha256"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Variant tells apart the responses of one URL. It is a hash of the request
// fields that Vary names, and zero for a response that does not vary.
type Variant [16]byte

// parseVary takes what is no field name for "*", as it may hide one.
func parseVary(h http.Header) []string {
	var names []string
	for name := range Members(h["Vary"]) {
		if !httpguts.ValidHeaderFieldName(name) {
			name = "*"
		}
		names = append(names, strings.ToLower(name))
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// VariantOf returns the variant that a request selects (RFC 9111 §4.1). The
// URL salts the hash, so that a peer who lacks it cannot guess at the values.
func VariantOf(url string, vary []string, request http.Header) Variant {
	if len(vary) == 0 {
		return Variant{}
	}
	// Stored objects and peers depend on every byte of this text.
	text := appendQuoted(make([]byte, 0, 256), url)
	for _, name := range vary {
		lines, present := request[http.CanonicalHeaderKey(name)]
		text = append(appendQuoted(append(text, ' '), name), ' ')
		text = append(strconv.AppendBool(text, present), " ["...)
		for i, member := range normalise(name, lines) {
			if i > 0 {
				text = append(text, ' ')
			}
			text = appendQuoted(text, member)
		}
		text = append(text, ']')
	}
	sum := sha256.Sum256(text)
	return Variant(sum[:len(Variant{})])
}

// FileField stands in a Vary for the file that a signed link leads to. No origin can name it, and no client can send it.
const FileField = ":file"

// VariantFor returns the variant that the request selects among responses with this Vary.
func (r *Request) VariantFor(vary []string) Variant {
	header := r.Header
	if r.Exact != nil && len(vary) > 0 {
		return *r.Exact
	} else if r.File != "" {
		header = http.Header{FileField: {r.File}}
		maps.Copy(header, r.Header)
	}
	return VariantOf(r.URL, vary, header)
}

// ForAnyEncoding returns the response as one that suits every Accept-Encoding, if its body is not encoded.
func (r Response) ForAnyEncoding() Response {
	if IsEncoded(r.Header) || !slices.Contains(r.Vary, "accept-encoding") {
		return r
	}
	header := maps.Clone(r.Header)
	others := slices.DeleteFunc(slices.Collect(Members(header["Vary"])), func(name string) bool { return strings.EqualFold(name, "Accept-Encoding") })
	if delete(header, "Vary"); len(others) > 0 {
		header.Set("Vary", strings.Join(others, ", "))
	}
	return Restore(r.Status, header, r.Born)
}

// Selects reports whether a stored variant is the one for this request.
func (r *Request) Selects(resp *Response, variant Variant) bool {
	// A node with other rules, or an earlier release, may have stored what this one would not.
	switch {
	case !resp.obeys(&r.Rule):
		return false
	case IsEncoded(resp.Header) && !slices.Contains(resp.Vary, "accept-encoding") && !acceptsEncoding(r.Header, resp.Header):
		return false
	}
	return variant == r.VariantFor(resp.Vary)
}

// IsEncoded reports whether a body has a content coding.
func IsEncoded(h http.Header) bool {
	encoding := h.Get("Content-Encoding")
	return encoding != "" && !strings.EqualFold(encoding, "identity")
}

// OmitsVaryOnEncoding reports whether the body is encoded, though nothing says that this depends on what the client accepts.
func OmitsVaryOnEncoding(h http.Header) bool {
	return IsEncoded(h) && !slices.Contains(parseVary(h), "accept-encoding")
}

// acceptsEncoding reports whether a request names each of a response's codings, with no weight.
func acceptsEncoding(request, response http.Header) bool {
	accepted := normalise("accept-encoding", request["Accept-Encoding"])
	for coding := range Members(response["Content-Encoding"]) {
		if !slices.Contains(accepted, strings.ToLower(coding)) {
			return false
		}
	}
	return true
}

// appendQuoted is strconv.AppendQuote, but quick where there is nothing to escape.
func appendQuoted(text []byte, s string) []byte {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			return strconv.AppendQuote(text, s)
		}
	}
	return append(append(append(text, '"'), s...), '"')
}

// normalise removes the differences that cannot change an origin's choice.
// The order of languages can: many servers take the first.
func normalise(name string, lines []string) []string {
	if name == FileField || name == "cookie" || name == "referer" || name == "user-agent" || namedLikeSecret(name) {
		return lines // no lists, so every comma and space counts
	}
	members := slices.Collect(Members(lines))
	if name == "accept-encoding" || name == "accept-language" {
		for i, member := range members {
			members[i] = strings.ToLower(strings.ReplaceAll(member, " ", ""))
		}
	}
	if name == "accept-encoding" {
		slices.Sort(members)
	}
	return members
}
