package journal

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"

	"github.com/pcache/pcache/internal/httpcache"
)

// Redact drops a URL's user information, and replaces its query with a hash,
// so that different URLs stay different but a signed link is not revealed. It also hides a conda channel's token.
func Redact(url string) string {
	if start, _, _ := strings.Cut(url, "?"); !strings.Contains(start, "://") {
		return start[strings.LastIndexByte(start, '@')+1:]
	}
	scheme, authority, target := httpcache.SplitURL(url)
	if at := strings.IndexAny(target, "?#"); at >= 0 {
		sum := sha256.Sum256([]byte(authority + target))
		target = fmt.Sprintf("%s?%x", target[:at], sum[:6])
	}
	return scheme + "://" + authority + condaToken.ReplaceAllString(target, "${1}TOKEN")
}

var (
	condaToken      = regexp.MustCompile(`^((?:/conda)?/t/)[^/?]{20,}`)
	secretParameter = regexp.MustCompile(`(?i)(^|[&;])[^&;=]*(auth|token|key|secret|pass|credential|sig|session|jwt|hmac|expires|policy)[^&;=]*=`)
	// longParameter is long enough to be a secret under any name.
	longParameter = regexp.MustCompile(`[^&;=]{20}`)
)

// IsSigned reports whether a URL's query has a parameter that is named like a secret.
func IsSigned(url string) bool {
	_, query, _ := strings.Cut(url, "?")
	return secretParameter.MatchString(query)
}

// HoldsSecret reports whether a URL may be shown only after Redact.
func HoldsSecret(url string) bool {
	_, rest, _ := strings.Cut(url, "://")
	rest, query, _ := strings.Cut(rest, "?")
	authority, path, _ := strings.Cut(rest, "/")
	return strings.Contains(authority, "@") || condaToken.MatchString("/"+path) || IsSigned(url) || longParameter.MatchString(query)
}

// Shown returns a stored object's URL as lists show it, and whether a possible secret was removed from it.
func Shown(url string) (_ string, redacted bool) {
	if strings.ContainsAny(url, "?@") || strings.Contains(url, "/t/") { // which spares most URLs the patterns
		if HoldsSecret(url) {
			return Redact(url), true
		}
	}
	return url, false
}
