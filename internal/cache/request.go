package cache

import (
	"context"
	"net/http"
	"slices"

	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/rules"
)

// The reasons not to cache that are this node's, beside HTTP's.
const (
	reasonBody        httpcache.Reason = "request-body"
	reasonUpgrade     httpcache.Reason = "upgrade"
	reasonTrailers    httpcache.Reason = "trailers"
	reasonNoRoom      httpcache.Reason = "no-room"
	reasonTooLarge    httpcache.Reason = "too-large"
	reasonSuperseded  httpcache.Reason = "superseded"
	reasonRedirect    httpcache.Reason = "redirect"
	reasonEncoded     httpcache.Reason = "encoded"
	reasonNotApproved httpcache.Reason = "not-approved"
	reasonLogin       httpcache.Reason = "login"
	reasonPathToken   httpcache.Reason = "path-token"
	reasonUnframed    httpcache.Reason = "unframed"
	reasonMalformed   httpcache.Reason = "malformed-field"
	reasonHead        httpcache.Reason = "head"
)

// request is a client's request on its way.
type request struct {
	httpcache.Request
	in   *origin.Request
	key  keyspace.Key
	rule rules.Rule
	// via is how the origin's latest response was reached.
	via redirects
	// approval is set once the origin has said that this client may have the URL.
	approval *probe
	// client ends when the client leaves, and waiting when nobody waits for the head any more.
	client, waiting context.Context

	budget route.Budget
	hops   int
	// direct skips every stored copy.
	direct bool
	// passed is why the URL lately was not cached, if that spared the lookup.
	passed httpcache.Reason
	// claim is set while others wait for this request. waitedFor is the entry whose claim brought it nothing.
	claim     *claim.Claim
	waitedFor entry.ID
}

func (c *Cache) newRequest(ctx context.Context, in *origin.Request) (*request, error) {
	url, err := httpcache.CanonicalURL(in.URL)
	if err != nil {
		return nil, err
	}
	return new(c.requestFor(ctx, url, in)), nil
}

// requestFor needs the canonical URL.
func (c *Cache) requestFor(ctx context.Context, url string, in *origin.Request) request {
	rule := c.Rules().Match(url)
	name := rule.NameOf(url)
	req := request{Request: httpcache.NewRequest(in.Method, name, in.Header), in: in, key: keyspace.Of(name), rule: rule, client: ctx, waiting: ctx}
	req.Rule = rule.Overrides
	req.Credentials = req.Credentials || rule.IgnoreQuery // the signature, or its absence, is for the origin to judge
	if rule.OverrideNoStore {
		req.IgnoreNoStore()
	}
	if req.rule.Digest != nil {
		req.AcceptAnyAge() // apt sends max-age=0 for every index, even one that it names by its hash
		req.Verified = true
	}
	return req
}

// bypass says why the request can never be answered from a store, if so.
func (r *request) bypass() httpcache.Reason {
	switch reason := r.Bypass(); {
	case reason != "":
		return reason
	case r.in.Login != nil:
		return reasonLogin
	case r.rule.Token:
		return reasonPathToken
	case r.in.Body != nil:
		return reasonBody
	case len(r.Header["Upgrade"]) > 0:
		return reasonUpgrade
	}
	return ""
}

// collapses reports whether this request's fetch could stand in for others',
// and theirs for it. If not, waiting would only add one delay to another.
func (r *request) collapses(held *entry.Entry) bool {
	switch {
	case r.Reload, r.OnlyIfCached(), r.Partial() && !r.AsksBeyond(piece.MinFileSize): // only a large file's ranges are stored
		return false
	case held != nil:
		return held.Lifetime > 0 && (held.HasValidator() || !r.Conditional())
	}
	return !r.Conditional()
}

// whole returns a request for the entire response, on behalf of r's client.
func (r *request) whole(ctx context.Context) *request {
	in := &origin.Request{Method: http.MethodGet, URL: r.in.URL, Header: r.Header.Clone(), Local: r.in.Local, RedirectPorts: r.in.RedirectPorts, PublicToken: r.in.PublicToken}
	for _, name := range [...]string{"Range", "If-Range", "If-None-Match", "If-Modified-Since"} {
		delete(in.Header, name)
	}
	again := &request{Request: httpcache.NewRequest(in.Method, r.URL, in.Header), in: in, key: r.key, rule: r.rule, client: ctx, waiting: ctx}
	again.Constraints, again.Rule, again.File, again.approval = r.Constraints, r.Rule, r.File, r.approval
	return again
}

// needsApproval reports whether the origin must agree before this client gets what others fetched.
func (r *request) needsApproval() bool {
	return r.rule.IgnoreQuery || r.rule.Approve && (r.Credentials || r.Cookie)
}

// unapproved reports whether the origin knows this client, and has not been asked to approve it.
func (r *request) unapproved() bool { return (r.Credentials || r.Cookie) && !r.Approved }

// underRule returns a response as the URL's rule has it stored.
func (r *request) underRule(resp httpcache.Response) httpcache.Response {
	if resp.Status == http.StatusOK && (r.rule.Digest != nil || r.rule.IgnoreQuery || r.via.followed) {
		resp = resp.ForAnyEncoding()
	}
	if r.rule.IgnoreQuery {
		resp = withoutLink(resp)
	}
	return resp.Under(r.overrides(resp.Status, resp.Header))
}

// overrides returns what the URL's rule adds to a response. Only the file itself
// gets its lifetime, and only if whoever may ask for it is known.
func (r *request) overrides(status int, header http.Header) httpcache.Overrides {
	overrides := r.rule.Overrides
	page := (r.rule.Follow || r.rule.Approve) && r.rule.Digest == nil && httpcache.IsPage(header)
	if status != http.StatusOK || page || r.unapproved() {
		overrides = httpcache.Overrides{NoHeuristic: overrides.NoHeuristic || overrides.Lifetime > 0, Revalidate: overrides.Revalidate, Vary: overrides.Vary}
	}
	if status == http.StatusOK {
		overrides.NeedsApproval, overrides.Verified = r.Approved, r.Verified
		overrides.PublicToken = r.Approved && r.in.PublicToken && !r.Cookie && !r.rule.IgnoreQuery
		overrides.PrivateLink = r.Verified && (r.via.followed || r.rule.IgnoreQuery) || r.via.shared
	}
	if httpcache.OmitsVaryOnEncoding(header) {
		overrides.Vary = slices.Concat(overrides.Vary, []string{"accept-encoding"})
	}
	return overrides
}
