package httpcache

import (
	"net/http"
	"net/url"
	"strings"
)

// IsRedirect reports whether a client follows a response with this status to its Location.
func IsRedirect(status int) bool {
	switch status {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		return true
	}
	return false
}

// Resolve returns the link that a Location names, or an empty string if it is not valid.
// An absolute one keeps its spelling, which a signature covers.
func Resolve(base, location string) string {
	location, _, _ = strings.Cut(location, "#")
	if _, err := CanonicalURL(location); err == nil || location == "" {
		return location
	}
	target, err := url.Parse(base)
	if err == nil {
		target, err = target.Parse(location)
	}
	if err != nil {
		return ""
	}
	return target.String()
}

// IsPage reports whether a response is for a person, such as a login or a captive portal, and so is no file.
func IsPage(header http.Header) bool {
	return strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/html")
}
