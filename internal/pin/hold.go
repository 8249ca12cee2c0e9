package pin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/timing"
)

// This file is one node's side: it takes a pin, and gets whole copies.

// headBytes is what a variant counts for beside its body.
const headBytes = 4 << 10

var errNoCopy = errors.New("no node has a whole copy")

func (p *Pins) hold(ctx context.Context, asker peer.Asker, q *peer.Hold) *peer.HoldReply {
	key, own := keyspace.Of(q.URL), asker.ID == p.router.Self().ID
	defer p.occupy(key)()
	reply := &peer.HoldReply{Copies: p.copies(key, own)}
	wanted := newest(reply.Copies, q.Copies)
	before, taken := p.take(q, wanted, reply)
	if !taken {
		if reply.Full && q.Holding && !own {
			p.cfg.Transfers.Elsewhere.Add(key, p.router.Contact(asker.ID)) // lookups come here, if this is the home
		}
		return reply
	}
	err := p.fetch(ctx, key, wanted, own)
	if reply.Held, reply.Copies = err == nil, p.copies(key, own); err != nil {
		p.cfg.Log.Debug("cannot hold a pinned object", "error", err)
		if len(before.Pins) == 0 {
			_ = p.update(key, func(r *record) { r.Pins = nil }) // which only deletes
		}
	}
	return reply
}

// occupy waits until nothing else is being done for a URL.
func (p *Pins) occupy(key keyspace.Key) (leave func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for other := p.busy[key]; other != nil; other = p.busy[key] {
		p.mu.Unlock()
		<-other
		p.mu.Lock()
	}
	done := make(chan struct{})
	p.busy[key] = done
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.busy, key)
		close(done)
	}
}

// variants returns the entries that stay on this node. Those of a private origin are for this node's own pins alone.
func (p *Pins) variants(key keyspace.Key, private bool) []*entry.Entry {
	return slices.DeleteFunc(p.cfg.Holdings.Entries.Variants(key), func(e *entry.Entry) bool {
		return e.Transient() || !private && !p.cfg.Holdings.Shareable(e.Head)
	})
}

func (p *Pins) copies(key keyspace.Key, private bool) (copies []peer.PinnedCopy) {
	for _, e := range p.variants(key, private) {
		arrived, _ := e.Blob.Progress()
		copies = append(copies, peer.PinnedCopy{ID: e.ID, Version: e.Version, Bytes: max(e.Size, arrived), Holder: peer.ContactOf(p.router.Self())})
	}
	return copies
}

// newest returns the highest version of each variant. Of equal ones it takes the first.
func newest(first, second []peer.PinnedCopy) []peer.PinnedCopy {
	copies := slices.Clone(first)
	for _, c := range second {
		if at := slices.IndexFunc(copies, func(known peer.PinnedCopy) bool { return known.ID == c.ID }); at >= 0 && c.Version > copies[at].Version {
			copies[at] = c
		} else if at < 0 && len(copies) < entry.MaxVariants {
			copies = append(copies, c)
		}
	}
	return copies
}

func bytesOf(copies []peer.PinnedCopy) (bytes int64) {
	for _, c := range copies {
		bytes += min(max(c.Bytes, 0), entry.MaxFileSize)
	}
	return bytes
}

// take records the pins, if they stand and there is room. It returns the record that it has replaced.
func (p *Pins) take(q *peer.Hold, wanted []peer.PinnedCopy, reply *peer.HoldReply) (before record, taken bool) {
	room := p.blobs.PinRoom()
	p.mu.Lock()
	defer p.mu.Unlock()
	before = p.held[keyspace.Of(q.URL)]
	r := record{URL: q.URL, Bytes: bytesOf(wanted) + int64(len(wanted))*headBytes, Blobs: slices.Clone(before.Blobs), Private: before.Private}
	if r.Pins, reply.Unpins = p.standing(q.URL, slices.Concat(before.Pins, q.Pins)); len(r.Pins) == 0 || len(wanted) == 0 {
		return before, false
	}
	if r.Bytes > room-p.used+before.Bytes {
		p.prunePurged()
		before = p.held[keyspace.Of(q.URL)]
	}
	reply.Free = max(room-p.used+before.Bytes, 0)
	// What is here already may stay, even if the filesystem has filled up since.
	if reply.Full = r.Bytes > max(reply.Free, before.Bytes) || len(before.Pins) == 0 && len(p.held) >= maxHeld; reply.Full {
		return before, false
	}
	reply.Repeated = slices.ContainsFunc(before.Pins, func(old peer.Pin) bool {
		return slices.ContainsFunc(q.Pins, func(pin peer.Pin) bool { return pin.Target == old.Target && pin.Version > old.Version })
	})
	for _, c := range wanted {
		if !slices.Contains(r.Blobs, c.ID.Blob()) {
			r.Blobs = append(r.Blobs, c.ID.Blob())
		}
	}
	if p.set(r) != nil {
		before.URL = q.URL
		p.replace(before)
		return before, false
	}
	return before, true
}

// update changes a URL's record, if there still is one.
func (p *Pins) update(key keyspace.Key, change func(*record)) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	r, held := p.held[key]
	if !held {
		return nil
	}
	change(&r)
	return p.set(r)
}

// fetch gets the wanted versions, and every piece of them.
func (p *Pins) fetch(ctx context.Context, key keyspace.Key, wanted []peer.PinnedCopy, private bool) error {
	for _, c := range wanted {
		holder, err := c.Holder.Check()
		if e := p.cfg.Holdings.Entries.Get(c.ID); e != nil && e.Version >= c.Version {
			p.cfg.Holdings.Keep(c.ID, blob.Spare)
		} else if err == nil && c.ID.Key == key && holder.ID != p.router.Self().ID {
			// A variant that cannot be had now, such as one that a newer Vary has replaced, does not fail the others.
			_, _ = p.cfg.Transfers.Pull(ctx, holder, c.ID, peer.ForReplica, timing.ControlAnswer)
		}
	}
	variants, pieces := p.variants(key, private), p.cfg.Transfers.Pieces
	if len(variants) == 0 {
		return errNoCopy
	}
	var ids []blob.ID
	shared := true
	for _, e := range variants {
		shared = shared && p.cfg.Holdings.Shareable(e.Head)
		ids = append(ids, e.ID.Blob())
		for file, index := pieces.FileOf(e.Head), 0; e.InPieces && index < file.Pieces(); index++ {
			ids = append(ids, file.PieceID(index))
		}
	}
	slices.SortFunc(ids, func(a, b blob.ID) int { return cmp.Or(cmp.Compare(a.Group, b.Group), cmp.Compare(a.Member, b.Member)) })
	err := p.update(key, func(r *record) { r.Blobs, r.Private = ids, !shared })
	for _, e := range variants {
		if err == nil {
			err = e.Blob.Wait(ctx)
		}
		if err == nil && e.InPieces && pieces.HeldBytes(pieces.FileOf(e.Head)) < e.Size {
			body := pieces.Open(ctx, e.Head, nil)
			_, err = io.Copy(io.Discard, body)
			_ = body.Close()
		}
	}
	return err
}
