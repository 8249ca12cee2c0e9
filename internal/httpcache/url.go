// Package httpcache is RFC 9111 for a shared cache, as pure functions: what
// names a response, what may be stored, and which requests it may answer.
package httpcache

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// CanonicalURL returns the name under which an absolute URL is cached. It
// folds only what RFC 9110 §4.2.3 makes equal for every server: the case of
// scheme and host, a default port and an empty path. Path and query stay
// byte for byte.
func CanonicalURL(raw string) (string, error) {
	if IsPlainURL(raw) {
		return raw, nil
	}
	return canonicalise(raw)
}

// IsPlainURL reports whether a URL is of the commonest kind: canonical, in
// ASCII, and with a name or an IPv4 address as its host.
func IsPlainURL(raw string) bool {
	scheme, rest, _ := strings.Cut(raw, "://")
	authority, target, rooted := strings.Cut(rest, "/")
	host, port, ported := strings.Cut(authority, ":")
	return (scheme == "http" && port != "80" || scheme == "https" && port != "443") && rooted && host != "" && (!ported || port != "") &&
		!strings.ContainsFunc(host, func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '.' && r != '-' }) &&
		!strings.ContainsFunc(port, func(r rune) bool { return r < '0' || r > '9' }) &&
		!strings.ContainsFunc(target, func(r rune) bool { return r <= ' ' || r > '~' })
}

func canonicalise(raw string) (string, error) {
	scheme, authority, target := SplitURL(raw)
	scheme = strings.ToLower(scheme)
	var defaultPort string
	switch scheme {
	case "http":
		defaultPort = ":80"
	case "https":
		defaultPort = ":443"
	default:
		return "", fmt.Errorf("%q does not start with http:// or https://", raw)
	}
	if !validAuthority(authority) {
		return "", fmt.Errorf("%q names no valid host", raw)
	}
	if strings.ContainsFunc(target, func(r rune) bool { return r <= ' ' || r == 0x7f }) {
		return "", fmt.Errorf("%q has a space or a control character", raw)
	}
	authority = strings.TrimSuffix(strings.TrimSuffix(lowerASCII(authority), defaultPort), ":")
	return scheme + "://" + authority + target, nil
}

func validAuthority(authority string) bool {
	u, err := url.Parse("//" + authority)
	if err != nil || u.Hostname() == "" {
		return false
	}
	// url.Parse lets "a:8080:80" pass, which without its default port is another server.
	return authority[0] == '[' || !strings.Contains(u.Hostname(), ":")
}

// lowerASCII leaves other letters alone: Unicode's lower case of "İ" is "i",
// which is another host.
func lowerASCII(s string) string {
	lower := []byte(s)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] = c + 'a' - 'A'
		}
	}
	return string(lower)
}

// SplitURL cuts an absolute URL into its scheme, its authority without user
// information, and its path and query, decoding nothing.
func SplitURL(raw string) (scheme, authority, target string) {
	scheme, authority, _ = strings.Cut(raw, "://")
	if end := strings.IndexAny(authority, "/?#"); end >= 0 {
		authority, target = authority[:end], authority[end:]
	}
	if !strings.HasPrefix(target, "/") {
		target = "/" + target
	}
	return scheme, authority[strings.LastIndexByte(authority, '@')+1:], target
}

// SameOrigin resolves a Location or Content-Location value against the
// canonical URL base. It reports false for another origin, which a response
// may not invalidate (RFC 9111 §4.4).
func SameOrigin(base, reference string) (string, bool) {
	baseURL, err := url.Parse(base)
	if err != nil {
		return "", false
	}
	resolved, err := baseURL.Parse(reference)
	if err != nil {
		return "", false
	}
	resolved.Fragment = ""
	canonical, err := CanonicalURL(resolved.String())
	if err != nil || !strings.HasPrefix(canonical, baseURL.Scheme+"://"+baseURL.Host+"/") {
		return "", false
	}
	return canonical, true
}

// Port returns a URL's port, or 0 if that is out of range.
func Port(link string) uint16 {
	scheme, authority, _ := SplitURL(link)
	switch port := (&url.URL{Host: authority}).Port(); {
	case port != "":
		if number, err := strconv.ParseUint(port, 10, 16); err == nil {
			return uint16(number)
		}
		return 0
	case strings.EqualFold(scheme, "https"):
		return 443
	}
	return 80
}
