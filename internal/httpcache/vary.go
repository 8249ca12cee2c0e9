package httpcache

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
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
	text := fmt.Appendf(nil, "%q", url)
	for _, name := range vary {
		lines, present := request[http.CanonicalHeaderKey(name)]
		text = fmt.Appendf(text, " %q %t %q", name, present, normalise(name, lines))
	}
	sum := sha256.Sum256(text)
	return Variant(sum[:len(Variant{})])
}

// normalise removes the differences that cannot change an origin's choice.
// The order of languages can: many servers take the first.
func normalise(name string, lines []string) []string {
	if name == "cookie" || name == "referer" || name == "user-agent" || namedLikeSecret(name) {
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
