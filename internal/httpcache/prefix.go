package httpcache

import (
	"fmt"
	"net/url"
	"strings"
)

// MaxPrefixBytes bounds a Prefix.
const MaxPrefixBytes = 2048

// Prefix is the start of some canonical URLs. One without a scheme stands for both. The empty one matches all.
type Prefix string

// ParsePrefix folds what CanonicalURL does, as far as the text goes.
func ParsePrefix(typed string) (Prefix, error) {
	typed = strings.TrimSpace(typed)
	start, _, _ := strings.Cut(typed, "?")
	scheme, rest, schemed := "https", typed, strings.Contains(start, "://")
	if schemed {
		scheme, rest, _ = strings.Cut(typed, "://")
	}
	authority, _, whole := strings.Cut(rest, "/")
	// A stored URL never spells its default port.
	for name, port := range map[string]string{"http": ":80", "https": ":443"} {
		if strings.HasSuffix(authority, port) && (!schemed || strings.EqualFold(scheme, name)) {
			scheme, schemed, whole = name, true, true
		}
	}
	switch {
	case len(typed) > MaxPrefixBytes:
		return "", fmt.Errorf("it is longer than %d bytes", MaxPrefixBytes)
	case strings.HasSuffix(typed, "*"):
		return "", fmt.Errorf("%q ends in a *, which is no wildcard; leave it out", typed)
	case !whole:
		_, err := CanonicalURL(scheme + "://host/" + rest)
		return Prefix(lowerASCII(typed)), err
	}
	canonical, err := CanonicalURL(scheme + "://" + rest)
	if !schemed {
		canonical = strings.TrimPrefix(canonical, "https://")
	}
	return Prefix(canonical), err
}

func (p Prefix) withoutScheme() (rest string, schemed bool) {
	if rest, schemed = strings.CutPrefix(string(p), "http://"); schemed {
		return rest, true
	}
	return strings.CutPrefix(string(p), "https://")
}

// Matches reports whether a canonical URL starts so.
func (p Prefix) Matches(canonicalURL string) bool {
	if _, schemed := p.withoutScheme(); !schemed {
		canonicalURL, _ = Prefix(canonicalURL).withoutScheme()
	}
	return strings.HasPrefix(canonicalURL, string(p))
}

// Host returns the host of all the URLs that match, or nothing if they may have several.
func (p Prefix) Host() string {
	rest, _ := p.withoutScheme()
	authority, _, whole := strings.Cut(rest, "/")
	if address := (url.URL{Host: authority}); whole || address.Port() != "" && !strings.HasPrefix(authority, "[") {
		return address.Hostname()
	}
	return ""
}
