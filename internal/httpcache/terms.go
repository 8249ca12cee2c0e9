package httpcache

import (
	"slices"
	"time"
)

// Terms are what a rule adds to an origin's own words. They stay with the
// response, so a node without the rule treats it the same.
type Terms struct {
	// Lifetime, if set, replaces the origin's, for a file that can never change.
	Lifetime time.Duration
	// NoGuess denies heuristic freshness, and Revalidate all freshness.
	NoGuess, Revalidate bool
	// Vary names request fields, in lower case, that select a response although the origin does not say so.
	Vary []string
	// Guarded answers only requests that the origin has approved.
	Guarded bool
	// Overrides sets aside private and no-store.
	Overrides bool
	// Verified says that the body completes only if it has the digest in its URL.
	Verified bool
}

// Under returns the response with these terms applied.
func (r Response) Under(t Terms) Response {
	r.Terms = t
	switch {
	case t.Revalidate, t.NoGuess && r.heuristic:
		r.Lifetime = 0
	case t.Lifetime > 0:
		r.Lifetime, r.heuristic = min(t.Lifetime, maxDelta), false
	}
	if len(t.Vary) > 0 {
		r.Vary = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.Vary, t.Vary))))
	}
	return r
}

// Overridden reports whether the response is stored against its origin's word.
func (r *Response) Overridden() bool {
	return r.Terms.Overrides && (r.directives.private || r.directives.noStore)
}
