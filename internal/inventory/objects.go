package inventory

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/route"
)

// A page is a stretch of the key space. So a URL is on one page only, and no node need sort or hold its whole list.

const (
	// MaxPage is how many objects or members a page may have.
	MaxPage = 1000
	// A page is also cut at maxPageBytes of URLs, and at maxPageFiles files in pieces, each of which takes a survey.
	maxPageBytes, maxPageFiles = 512 << 10, 64
	maxListedURL               = 8 << 10
	// pageTime is how long a page that is not full is added to.
	pageTime = 250 * time.Millisecond
)

// Query selects objects.
type Query struct {
	Prefix httpcache.Prefix
	// Search is text that the URL must have, in any case.
	Search string
	From   uint64
	Limit  int
	// Private adds the objects of private origins that this node has.
	Private bool
}

// Page is some objects, in the order of their URLs. It may be empty and yet not be the last.
type Page struct {
	Objects []peer.Object
	// Next is the From of the next page, or zero after the last.
	Next    uint64
	Missing []*placement.Member
}

// Objects returns a page of what the cluster holds.
func (v *Inventory) Objects(ctx context.Context, query Query) (page Page) {
	q := peer.ListObjects{From: query.From, Prefix: query.Prefix, Search: strings.ToLower(query.Search)}
	for began := time.Now(); ; {
		// Each node's objects are spread evenly over the key space, so twice its share covers a page.
		q.Limit = query.Limit - len(page.Objects)
		q.Share = max(2*q.Limit/len(v.router.Roster().Members), min(q.Limit, 16))
		reply := v.list(ctx, &q, query.Private)
		page.Objects, page.Next, q.From = append(page.Objects, reply.Objects...), reply.Through+1, reply.Through+1
		for _, m := range v.router.Missing(reply.Nodes) {
			if !slices.Contains(page.Missing, m) {
				page.Missing = append(page.Missing, m)
			}
		}
		if page.Next == 0 || 2*len(page.Objects) >= query.Limit || time.Since(began) > pageTime || ctx.Err() != nil {
			break
		}
	}
	v.countPieces(ctx, page.Objects)
	slices.SortFunc(page.Objects, func(a, b peer.Object) int { return strings.Compare(a.URL, b.URL) })
	return page
}

// countPieces gives each file in pieces the number of copies of its rarest piece.
func (v *Inventory) countPieces(ctx context.Context, objects []peer.Object) {
	var surveys errgroup.Group
	surveys.SetLimit(16)
	for i := range objects {
		if o := &objects[i]; o.File != nil && o.File.Valid(0) {
			surveys.Go(func() error {
				o.Copies = v.cfg.Pieces.Copies(ctx, *o.File)
				return nil
			})
		}
	}
	_ = surveys.Wait() // none fails
}

func (v *Inventory) list(ctx context.Context, q *peer.ListObjects, private bool) *peer.ObjectsReply {
	var subtrees []*peer.ObjectsReply
	var asking sync.WaitGroup
	asking.Go(func() {
		subtrees = route.Broadcast(ctx, v.router, q.Depth, func(depth uint8) peer.Question[*peer.ObjectsReply] {
			onward := *q
			onward.Depth = depth
			return &onward
		})
	})
	total := v.listOwn(q, private)
	asking.Wait()
	for _, subtree := range subtrees {
		total.Nodes, total.Objects = append(total.Nodes, subtree.Nodes...), append(total.Objects, subtree.Objects...)
		total.Through = min(total.Through, max(subtree.Through, q.From))
	}
	total.Objects, total.Through = merge(total.Objects, total.Through, min(max(q.Limit, 1), MaxPage))
	return total
}

func (v *Inventory) listOwn(q *peer.ListObjects, private bool) *peer.ObjectsReply {
	entries, own := v.cfg.Holdings.Entries, &peer.ObjectsReply{Census: v.census()}
	own.Through = entries.Scan(q.Prefix, q.From, func(head *entry.Head, length int64) bool {
		// What is hidden is not searched either, or a search would spell it out.
		url, redacted := journal.Shown(head.URL)
		if length == blob.UnknownSize || !private && !v.cfg.Holdings.Shareable(head) || head.Epoch < entries.Ledger.EpochOf(head.ID.Key, head.URL) ||
			!q.Prefix.Matches(url) || q.Search != "" && !strings.Contains(strings.ToLower(url), q.Search) {
			return true
		}
		o := peer.Object{
			Position: head.ID.Key.Prefix(), URL: url[:min(len(url), maxListedURL)], Redacted: redacted || len(url) > maxListedURL,
			Version: head.Version, Bytes: length, Copies: 1, Pinned: entries.Blobs.Pinned(head.ID.Blob()),
		}
		if head.InPieces {
			o.File = new(v.cfg.Pieces.FileOf(head))
		}
		if last := len(own.Objects) - 1; last >= 0 && own.Objects[last].Position == o.Position {
			o.Copies = 0 // another variant
		}
		own.Objects = append(own.Objects, o)
		return len(own.Objects) < min(q.Share, MaxPage)
	})
	return own
}

// merge joins the copies of each URL up to a position, and cuts the list to a page. It returns where that ends.
func merge(copies []peer.Object, through uint64, limit int) (objects []peer.Object, _ uint64) {
	slices.SortFunc(copies, func(a, b peer.Object) int {
		return cmp.Or(cmp.Compare(a.Position, b.Position), cmp.Compare(b.Version, a.Version))
	})
	var bytes, files int
	for _, o := range copies {
		switch last := len(objects) - 1; {
		case o.Position > through:
			return objects, through
		case last >= 0 && objects[last].Position == o.Position:
			objects[last].Copies += o.Copies
			objects[last].Pinned = objects[last].Pinned || o.Pinned
		case len(objects) == limit || bytes > maxPageBytes || files == maxPageFiles:
			return objects, objects[last].Position
		default:
			if objects, bytes = append(objects, o), bytes+len(o.URL); o.File != nil {
				files++
			}
		}
	}
	return objects, through
}

// Count is how much the cluster holds under a prefix.
type Count struct {
	Objects, Bytes int64
	// Whole is false if the time ran out.
	Whole bool
}

// Count lists the objects with a prefix, private ones here too, until ctx ends.
func (v *Inventory) Count(ctx context.Context, prefix httpcache.Prefix) (count Count) {
	q := peer.ListObjects{Prefix: prefix, Limit: MaxPage, Share: MaxPage}
	for !count.Whole && ctx.Err() == nil {
		reply := v.list(ctx, &q, true)
		for _, o := range reply.Objects {
			count.Objects, count.Bytes = count.Objects+1, count.Bytes+o.Bytes
		}
		q.From, count.Whole = reply.Through+1, reply.Through == math.MaxUint64 && ctx.Err() == nil
	}
	return count
}
