package httpcache

import (
	"bytes"
	"maps"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"
)

const (
	// A response without a stated lifetime stays fresh for a tenth of the time
	// since it last changed (RFC 9111 §4.2.2), up to maxHeuristic.
	heuristicDivisor = 10
	maxHeuristic     = 24 * time.Hour
	// maxDisconnected is how long past its lifetime a response that says
	// nothing on the matter may stand in for an unreachable origin.
	maxDisconnected = time.Hour
)

// Response is the head of a response that is, or may become, stored. It is
// never changed once made.
type Response struct {
	Status int
	// Header has a valid Date, and no Age or field meant for one client.
	Header http.Header
	// Born is when the response's age was zero, by this machine's wall clock,
	// which unlike the monotonic one keeps running while a laptop sleeps.
	Born time.Time
	// Vary lists the request fields that select this response, in lower case and sorted.
	Vary []string
	// Lifetime is the age at which it turns stale.
	Lifetime  time.Duration
	Overrides Overrides

	heuristic  bool
	directives directives
	// fields is Header as HTTP/1.1 writes it, once Fields has been called.
	fields *atomic.Pointer[[]byte]
}

// Receive makes a Response of what an origin answered to a request that left
// at sent. It does not change header, and shares the slices in it.
func Receive(status int, header http.Header, sent, received time.Time) Response {
	header = maps.Clone(header)
	date, ok := dateField(header, "Date")
	if !ok {
		date = received
		header.Set("Date", received.UTC().Format(http.TimeFormat))
	}
	// RFC 9111 §4.2.3. Date counts whole seconds, so a fraction is no sign of age.
	apparent := min(received.Sub(date), maxDelta).Truncate(time.Second)
	age := max(apparent, ageField(header)+received.Sub(sent))
	delete(header, "Age")
	delete(header, "Content-Length")
	RemovePersonal(header)
	return Restore(status, header, received.Add(-age))
}

// Restore rebuilds a Response from its status, header and birth, as a disk or
// a peer gives them.
func Restore(status int, header http.Header, born time.Time) Response {
	r := Response{Status: status, Header: header, Born: born.Round(0), Vary: parseVary(header), directives: parseDirectives(header), fields: new(atomic.Pointer[[]byte])}
	r.Lifetime, r.heuristic = r.lifetime()
	return r
}

// lifetime follows RFC 9111 §4.2.1.
func (r *Response) lifetime() (lifetime time.Duration, heuristic bool) {
	d := &r.directives
	switch {
	case d.noCache:
		return 0, false
	case d.sMaxAge.set:
		return d.sMaxAge.value, false
	case d.maxAge.set:
		return d.maxAge.value, false
	}
	date, dated := dateField(r.Header, "Date")
	if _, stated := r.Header["Expires"]; stated {
		if expires, ok := dateField(r.Header, "Expires"); ok && dated {
			return min(max(expires.Sub(date), 0), maxDelta), false
		}
		return 0, false
	}
	if modified, ok := dateField(r.Header, "Last-Modified"); ok && dated && !pragmaNoCache(r.Header) {
		return min(max(date.Sub(modified), 0)/heuristicDivisor, maxHeuristic), true
	}
	return 0, true
}

// Fields returns the header as HTTP/1.1 writes it. The caller must not change it.
func (r *Response) Fields() []byte {
	if fields := r.fields.Load(); fields != nil {
		return *fields
	}
	var text bytes.Buffer
	_ = r.Header.Write(&text) // a Buffer never fails
	fields := bytes.Clone(text.Bytes())
	r.fields.Store(&fields)
	return fields
}

// Age returns the response's age at now.
func (r *Response) Age(now time.Time) time.Duration { return max(now.Sub(r.Born), 0) }

// AppendAge appends the value of the Age field at now.
func (r *Response) AppendAge(text []byte, now time.Time) []byte {
	return strconv.AppendInt(text, int64(min(r.Age(now), maxDelta)/time.Second), 10)
}

// TTL returns how much longer the response is fresh; it is not positive once stale.
func (r *Response) TTL(now time.Time) time.Duration { return r.Lifetime - r.Age(now) }

// Satisfies reports whether the response may answer a request with these
// constraints, without a word from the origin (RFC 9111 §4).
func (r *Response) Satisfies(n Constraints, now time.Time) bool {
	ttl := r.TTL(now)
	return r.suits(n, now) && (ttl > 0 || r.MayBeStale() && -ttl < n.MaxStale)
}

// WhileRevalidating reports whether the stale response may answer while the
// origin is asked in the background (RFC 5861 §3).
func (r *Response) WhileRevalidating(n Constraints, now time.Time) bool {
	return r.suits(n, now) && n.MaxAge == 0 && r.MayBeStale() && -r.TTL(now) < r.directives.staleWhileRevalidate.value
}

// DespiteError reports whether the response may answer in place of an
// origin's error status (RFC 5861 §4).
func (r *Response) DespiteError(req *Request, status int, now time.Time) bool {
	switch status {
	case http.StatusInternalServerError, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
	default:
		return false
	}
	if !r.MayBeStale() || !r.meantFor(req.Constraints) {
		return false
	}
	if asked := req.directives.staleIfError; asked.set {
		return -r.TTL(now) < asked.value
	}
	return r.suits(req.Constraints, now) && -r.TTL(now) < r.directives.staleIfError.value
}

// WhileDisconnected reports whether the response may answer when the origin
// cannot be reached (RFC 9111 §4.2.4).
func (r *Response) WhileDisconnected(req *Request, now time.Time) bool {
	if r.directives.staleIfError.set || req.directives.staleIfError.set {
		return r.DespiteError(req, http.StatusBadGateway, now)
	}
	return r.Lifetime > 0 && r.suits(req.Constraints, now) && req.MaxAge == 0 && r.MayBeStale() && -r.TTL(now) < maxDisconnected
}

// Offline reports whether the response may stand in for an origin that is down, on an operator's word that it may be this stale.
// sameForAll says that the origin gives every client that it lets in the same file.
func (r *Response) Offline(n Constraints, sameForAll bool, limit time.Duration, now time.Time) bool {
	if r.Overrides.NeedsApproval && !r.Overrides.PublicToken || -r.TTL(now) >= limit || r.Status >= http.StatusInternalServerError {
		return false
	}
	n.Approved = r.Status == http.StatusOK && (sameForAll || r.Overrides.PublicToken)
	return r.meantFor(n)
}

// suits checks every constraint but freshness itself.
func (r *Response) suits(n Constraints, now time.Time) bool {
	return !n.Reload && r.meantFor(n) &&
		(n.MaxAge == 0 || r.Age(now) <= n.MaxAge) &&
		(n.MinFresh == 0 || r.TTL(now) >= n.MinFresh)
}

// meantFor reports whether the origin's own words cover a client who is known
// to it. The page for strangers may not be the one that it would get.
func (r *Response) meantFor(n Constraints) bool {
	switch ok := r.Status == http.StatusOK; {
	case n.Approved && !ok, n.Verified && ok && !r.Overrides.Verified:
		return false
	case r.Overrides.NeedsApproval:
		return n.Approved
	}
	d := &r.directives
	if n.Credentials && !n.Approved && !d.public && !d.sMaxAge.set && !d.mustRevalidate { // RFC 9111 §3.5
		return false
	}
	return !n.Cookie || !r.heuristic
}

// MayBeStale reports whether the origin allows any use of the response once it is stale.
func (r *Response) MayBeStale() bool {
	d := &r.directives
	return !d.noCache && !d.mustRevalidate && !d.proxyRevalidate && !d.sMaxAge.set && !r.Overrides.Revalidate
}
