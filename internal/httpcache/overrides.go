package httpcache

import (
	"slices"
	"time"
)

// Overrides are what a rule changes about a response. They are stored with it, so a
// node without the rule treats it the same. The keys are part of the disk format and the protocol.
type Overrides struct {
	// Lifetime, if set, replaces the origin's, for a file that can never change.
	Lifetime time.Duration `cbor:"1,keyasint,omitzero"`
	// NoHeuristic denies heuristic freshness, and Revalidate all freshness.
	NoHeuristic bool `cbor:"2,keyasint,omitzero"`
	Revalidate  bool `cbor:"3,keyasint,omitzero"`
	// Vary names request fields, in lower case, that select a response although the origin does not say so.
	Vary []string `cbor:"4,keyasint,omitempty"`
	// NeedsApproval answers only requests that the origin has approved.
	NeedsApproval bool `cbor:"5,keyasint,omitzero"`
	// IgnorePrivate stores the response even if it says private or no-store.
	IgnorePrivate bool `cbor:"6,keyasint,omitzero"`
	// Verified says that the body completes only if it has the digest in its URL.
	Verified bool `cbor:"7,keyasint,omitzero"`
	// PrivateLink stores the response even if it says private, as that was said of a storage link and not of the file.
	PrivateLink bool `cbor:"8,keyasint,omitzero"`
	// PublicToken says that the approval was of a token that anyone could have got.
	PublicToken bool `cbor:"9,keyasint,omitzero"`
}

// FromRule reports whether any rule applies. Each one either gives a lifetime, or denies a guessed one.
func (t *Overrides) FromRule() bool { return t.Lifetime > 0 || t.NoHeuristic }

// Under returns the response with these overrides applied.
func (r Response) Under(t Overrides) Response {
	r.Overrides = t
	switch {
	case t.Revalidate, t.NoHeuristic && r.heuristic:
		r.Lifetime = 0
	case t.Lifetime > 0:
		r.Lifetime, r.heuristic = min(t.Lifetime, maxDelta), false
	}
	if len(t.Vary) > 0 {
		r.Vary = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.Vary, t.Vary))))
	}
	return r
}

// obeys reports whether the response is treated as strictly as a rule demands.
func (r *Response) obeys(rule *Overrides) bool {
	guessed := r.heuristic || r.Overrides.Lifetime > 0
	if r.Lifetime > 0 && (rule.Revalidate || rule.NoHeuristic && guessed) {
		return false
	}
	return !slices.ContainsFunc(rule.Vary, func(name string) bool { return !slices.Contains(r.Vary, name) })
}

// Overridden reports whether the response is stored against its origin's word.
func (r *Response) Overridden() bool {
	return r.Overrides.IgnorePrivate && (r.directives.private || r.directives.noStore)
}
