package httpcache

import (
	"net/http"
	"slices"
	"strings"
)

// Reason names why an exchange is not cached. The empty Reason means that it is.
type Reason string

// The reasons that HTTP itself gives.
const (
	ReasonMethod         Reason = "method"
	ReasonRequestNoStore Reason = "request-no-store"
	ReasonPrecondition   Reason = "precondition"
	ReasonVendorField    Reason = "vendor-field"
	ReasonStatus         Reason = "status"
	ReasonPartial        Reason = "partial"
	ReasonNoStore        Reason = "no-store"
	ReasonPrivate        Reason = "private"
	ReasonCredentials    Reason = "credentials"
	ReasonCookie         Reason = "cookie"
	ReasonVaryAll        Reason = "vary-all"
	ReasonNoFreshness    Reason = "no-freshness"
	ReasonEventStream    Reason = "event-stream"
)

// Storable says why a shared cache may not keep the response, if so. It is
// RFC 9111 §3, made stricter where a client is known to the origin: then only
// a stated lifetime counts. setsCookie tells whether the origin's header had
// Set-Cookie.
func Storable(req *Request, resp *Response, setsCookie bool) Reason {
	d := &resp.directives
	// Such a response needs no lifetime, as the origin is asked about each client and each use.
	guarded := resp.Overrides.NeedsApproval && resp.Overrides.Revalidate
	switch {
	case resp.Status == http.StatusPartialContent, statesPart(resp.Header):
		return ReasonPartial
	case answersOnlyItsRequest(resp.Status), d.mustUnderstand && http.StatusText(resp.Status) == "":
		return ReasonStatus
	case d.noStore && !d.mustUnderstand && !resp.Overrides.IgnorePrivate:
		return ReasonNoStore
	case d.private && !resp.Overrides.IgnorePrivate && !resp.Overrides.PrivateLink:
		return ReasonPrivate
	// Approval lets a client use what others fetched, but shares its own only under guard.
	case !resp.meantFor(Constraints{Credentials: req.Credentials, Approved: req.Approved && resp.Overrides.NeedsApproval, Verified: req.Verified}),
		resp.heuristic && (req.Credentials && !d.public && !guarded || hasSignedQuery(req.URL)), repeatsSecret(req, resp):
		return ReasonCredentials
	case (req.Cookie || setsCookie) && (resp.heuristic || resp.Lifetime == 0 && !d.public) && !guarded:
		return ReasonCookie
	case slices.Contains(resp.Vary, "*"):
		return ReasonVaryAll
	case strings.HasPrefix(strings.ToLower(resp.Header.Get("Content-Type")), "text/event-stream"):
		return ReasonEventStream
	case resp.heuristic && !d.public && !heuristicallyCacheable(resp.Status):
		return ReasonStatus
	case guarded && ContentTag(resp.Header) != "":
	case resp.Lifetime == 0 && !resp.HasValidator() && d.staleWhileRevalidate.value == 0 && d.staleIfError.value == 0:
		return ReasonNoFreshness
	}
	return ""
}

// SharedRedirect reports whether the origin says that a redirect is the same for everyone.
func SharedRedirect(req *Request, redirect *Response, setsCookie bool) bool {
	reason := Storable(req, redirect, setsCookie)
	return req.Anonymous() && (reason == "" || reason == ReasonNoFreshness && redirect.directives.public)
}

// answersOnlyItsRequest reports whether a status speaks of request fields
// that are not part of the cache key, or is one that RFC 6585 bars.
func answersOnlyItsRequest(status int) bool {
	switch status {
	case http.StatusNotModified, http.StatusUnauthorized, http.StatusProxyAuthRequired,
		http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable, http.StatusExpectationFailed,
		http.StatusPreconditionRequired, http.StatusTooManyRequests,
		http.StatusRequestHeaderFieldsTooLarge, http.StatusNetworkAuthenticationRequired:
		return true
	}
	return status < 200 || status > 599
}

// heuristicallyCacheable follows RFC 9110 §15.1.
func heuristicallyCacheable(status int) bool {
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501:
		return true
	}
	return false
}

// BearsOnSharing reports whether a response could be shared wrongly if a field of this canonical name were lost.
func BearsOnSharing(name string) bool {
	switch name {
	case "Cache-Control", "Pragma", "Expires", "Age", "Date", "Vary", "Set-Cookie", "Content-Type":
		return true
	}
	return false
}
