package cache

import (
	"io"
	"net/http"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/transfer"
)

const (
	reasonSameContent httpcache.Reason = "same-content"
	maxNameBytes                       = 1 << 20
)

// joinByContent stores a new URL with the bytes that the cluster has under another. It returns nil if it cannot.
// Knowing a digest grants nothing: the origin must show this client a file of that length at this URL.
func (c *Cache) joinByContent(req *request) *answer {
	// Whoever has purged a URL wants the origin's own bytes. So does a reload, unless the origin will vouch for these with its ETag.
	if req.content() == "" || req.Method != http.MethodGet || req.direct || req.Reload && req.rule.Digest != nil || req.passed != "" || c.Entries.Ledger.Epoch(req.key) > 0 {
		return nil
	}
	shareable := c.Origins.SeemsPublic(req.URL)
	for _, public := range [...]bool{req.public(), !req.public()} {
		name := c.readName(req, req.nameURL(public, shareable), shareable)
		if name == nil || c.Entries.Ledger.EpochOf(keyspace.Of(name.URL), name.URL) > name.Epoch || c.Entries.Ledger.PrefixAfter(req.URL, name.Epoch) > 0 {
			continue
		}
		shown, head := c.headFor(req, name)
		if head == nil || c.Holdings.Shareable(head) != shareable {
			continue
		}
		if src := c.share(req, name, head); src != nil {
			outcome := Outcome{Result: metrics.Revalidated, Forward: "uri-miss", Status: shown.resp.Status, Stored: true, Reason: reasonSameContent}
			return &answer{Source: src, outcome: outcome, fromOrigin: shown.resp.Header}
		}
	}
	return nil
}

// readName returns nil if there is none.
func (c *Cache) readName(req *request, url string, shareable bool) *entry.Name {
	found := c.findExact(req, url, entry.NameVariant, shareable)
	if found == nil {
		return nil
	}
	src, err := found.Open(req.waiting)
	if err != nil {
		return nil
	}
	body := transfer.NewBody(src, found.Size)
	defer body.Close()
	text, err := io.ReadAll(io.LimitReader(body, maxNameBytes))
	if err != nil {
		return nil
	}
	name, _ := entry.DecodeName(text) // one that cannot be read is as good as none
	return name
}

// findExact returns a copy of one variant of a URL, of whatever age, or nil. The caller must open or discard it.
func (c *Cache) findExact(req *request, url string, variant httpcache.Variant, shareable bool) *transfer.Copy {
	key := keyspace.Of(url)
	if e := c.Entries.Get(entry.ID{Key: key, Variant: variant}); e != nil || !shareable {
		return transfer.Local(e)
	}
	exact := httpcache.NewRequest(http.MethodGet, url, nil)
	exact.Exact, exact.Approved = &variant, true
	return c.Cluster.Lookup(req.waiting, cluster.Query{Request: &exact, Key: key, Budget: &req.budget}).Copy
}

// headFor returns the head that the origin shows this client, if it is of the named content and may be stored.
func (c *Cache) headFor(req *request, name *entry.Name) (*probe, *entry.Head) {
	shown := req.approval
	if shown == nil || shown.size == blob.UnknownSize {
		shown, _ = c.probe(req, true) // the client's own request will meet the same error
	}
	if shown == nil || shown.size != name.Size || httpcache.IsEncoded(shown.resp.Header) ||
		req.rule.Digest == nil && httpcache.ContentTag(shown.resp.Header) != name.Tag {
		return nil, nil
	}
	req.via = shown.via
	_, received := asWhole(req, shown.resp)
	if c.whyNotStored(req, shown.fetch, &received, true) != "" {
		return nil, nil
	}
	return shown, shown.head(req, received, name.Size, name.Body)
}

// share gives a head the named content. Pieces are read where they are, and a small body is copied.
func (c *Cache) share(req *request, name *entry.Name, head *entry.Head) (src *transfer.Source) {
	if name.Sums != nil {
		head.InPieces, head.Digest, head.Borrowed = true, req.rule.Digest, &entry.Loan{Key: keyspace.Of(name.URL), Sums: name.Sums}
		if pieces := c.Transfers.Pieces; pieces.Covers(req.waiting, pieces.FileOf(head), []httpcache.Range{{Length: head.Size}}) {
			src, _ = c.Transfers.Borrow(req.client, head) // on an error, the origin sends the file
		}
		return src
	}
	found := c.findExact(req, name.URL, name.Variant, c.Holdings.Shareable(head))
	if found == nil {
		return nil
	} else if found.BodyID != name.Body {
		found.Discard()
		return nil
	}
	src, _ = c.Transfers.Duplicate(req.client, found, head)
	return src
}
