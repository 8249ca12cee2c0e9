package cache

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/route"
)

// Once a file has been read to its end, and so verified, its content gets a name by which other URLs
// can find it. A name is a small entry under a made-up URL, so it is placed, saved and evicted like any other.

// nameOverrides keep a name from every client, on older releases too.
var nameOverrides = httpcache.Overrides{Lifetime: 10 * 365 * 24 * time.Hour, NeedsApproval: true, Vary: []string{":name"}}

// content returns what the URL says of its file's content, if anything.
func (r *request) content() string {
	if r.rule.Digest != nil {
		return fmt.Sprintf("%x", r.rule.Digest)
	}
	return r.rule.Mirrored
}

// public reports whether anyone could have made this request.
func (r *request) public() bool { return r.Anonymous() || r.in.PublicToken && !r.Cookie }

// nameURL returns where the name of a request's content is. That of content which is not
// public is for URLs of the same host alone, and that of a private origin's is for this node.
func (r *request) nameURL(public, shareable bool) string {
	scope := "*"
	if !public {
		scheme, authority, _ := httpcache.SplitURL(r.URL)
		scope = scheme + "://" + authority
	}
	return fmt.Sprintf("https://content.pcache.invalid/%x", sha256.Sum256(fmt.Appendf(nil, "%q %q %t", r.content(), scope, shareable)))
}

// awaitName notes that what a miss has stored is to be named once it has been read.
func (c *Cache) awaitName(req *request, a *answer) {
	if e := a.Entry; e != nil && req.content() != "" && e.Status == http.StatusOK && e.Size <= entry.MaxNamedSize &&
		!httpcache.IsEncoded(e.Header) && (e.Overrides.Verified || httpcache.ContentTag(e.Header) != "") {
		c.unnamed.ContainsOrAdd(e.BodyID, new(atomic.Int64))
	}
}

// namer watches a body on its way to a client.
type namer struct {
	cache *Cache
	req   *request
	head  *entry.Head
	size  int64
	// readByAll counts the bytes that this node's clients have read of the file, in whatever order.
	readByAll *atomic.Int64
	// inOrder counts those that this reader has had from the start. It is negative once that is of no use.
	inOrder int64
	sums    entry.Summer
}

// namerFor returns nil unless the content awaits its name.
func (c *Cache) namerFor(req *request, head *entry.Head, size int64) *namer {
	if req.content() == "" {
		return nil
	} else if read, awaited := c.unnamed.Peek(head.BodyID); awaited {
		return &namer{cache: c, req: req, head: head, size: size, readByAll: read}
	}
	return nil
}

// see takes the bytes at an offset. It names the content before the client has the last of them, so that its next request finds that.
func (n *namer) see(p []byte, offset int64, atEnd bool) {
	if offset != n.inOrder {
		n.inOrder = -1
	} else if n.inOrder += int64(len(p)); n.head.InPieces {
		_, _ = n.sums.Write(p) // never fails
	}
	switch size := n.size; {
	case n.inOrder > 0 && (n.inOrder == size || size == blob.UnknownSize && atEnd):
		n.publish(n.inOrder, n.sums.Sums())
		n.inOrder = -1
	case n.head.InPieces && n.readByAll.Add(int64(len(p))) >= size && n.readByAll.Swap(0) >= size:
		n.cache.inBackground(n.readInOrder)
	}
}

// readInOrder verifies and names a file that clients have read in ranges.
func (n *namer) readInOrder() error {
	pieces := n.cache.Transfers.Pieces.Open(n.cache.lifetime, n.head, nil)
	defer pieces.Close()
	var sums entry.Summer
	_, err := io.Copy(&sums, pieces)
	if err == nil {
		n.publish(n.size, sums.Sums())
	} else if errors.Is(err, piece.ErrRetired) {
		n.cache.retire(n.head)
	}
	return err
}

func (n *namer) publish(size int64, sums entry.Sums) {
	c, file := n.cache, n.head
	if !c.unnamed.Remove(file.BodyID) || size > entry.MaxNamedSize {
		return
	}
	name := entry.Name{URL: file.URL, Variant: file.ID.Variant, Body: file.BodyID, Size: size, Epoch: file.Epoch, Tag: httpcache.ContentTag(file.Header), Sums: sums}
	text := name.Encode()
	public := n.req.public() && c.Origins.Guard.Permits(file.Source, false) // other machines could not have fetched it from this one
	url, now := n.req.nameURL(public, c.Holdings.Shareable(file)), time.Now()
	key := keyspace.Of(url)
	e, err := c.Transfers.StoreBytes(&entry.Head{
		Response: httpcache.Receive(http.StatusOK, http.Header{}, now, now).Under(nameOverrides),
		ID:       entry.ID{Key: key, Variant: entry.NameVariant}, URL: url, Size: int64(len(text)), BodyID: entry.NewBodyID(),
		Version: c.Entries.NextVersion(key), Epoch: c.Entries.Ledger.EpochOf(key, url), Source: file.Source,
	}, text)
	if err != nil {
		c.Log.Debug("cannot name a file's content", "error", err)
		return
	}
	c.Cluster.Publish(e, nil, new(route.Budget))
}
