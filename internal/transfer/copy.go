package transfer

import (
	"context"
	"io"
	"sync"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
)

// Copy is an entry on this node or on another.
type Copy struct {
	*entry.Head
	// Entry is set if the copy is this node's, and Holder if it is a peer's.
	Entry  *entry.Entry
	Holder dht.Contact

	router  *route.Router
	budget  *route.Budget
	arrived int64
	started *peer.Call // the body, if it is already on its way
}

// Local returns the Copy of an entry on this node, or nil for nil.
func Local(e *entry.Entry) *Copy {
	if e == nil {
		return nil
	}
	return &Copy{Head: e.Head, Entry: e}
}

// Remote returns the copy that a peer's reply describes, or nil if it has no sound one for key.
// Reading it is charged to budget.
func (t *Transfers) Remote(holder dht.Contact, key keyspace.Key, reply *peer.ReadReply, budget *route.Budget) *Copy {
	head := t.checkHead(reply, key)
	if head == nil {
		return nil
	}
	return &Copy{Head: head, Holder: holder, router: t.router, budget: budget, arrived: reply.Arrived}
}

// Started hands over the body that came with the head.
func (c *Copy) Started(body *peer.Call) { c.started = body }

// With returns the same body under another head.
func (c *Copy) With(head *entry.Head) *Copy {
	other := *c
	other.Head = head
	return &other
}

// For returns the copy for the use of another request.
func (c *Copy) For(budget *route.Budget) *Copy {
	other := *c
	other.budget, other.started = budget, nil
	return &other
}

// Progress returns how much of the body the holder has, and its whole length if known.
func (c *Copy) Progress() (arrived, length int64) {
	if c.InPieces {
		return c.Size, c.Size // any piece can be had
	} else if c.Entry == nil {
		return c.arrived, c.Size
	}
	arrived, _ = c.Entry.Blob.Progress()
	return arrived, c.Entry.Blob.Length()
}

// waitFor blocks until the holder has the byte at offset, or returns why it will not.
func (c *Copy) waitFor(ctx context.Context, offset int64) error {
	if c.Entry != nil {
		return c.Entry.Blob.WaitFor(ctx, offset)
	}
	call, err := c.read(ctx, offset, 1)
	if err != nil {
		return err
	}
	defer call.Close()
	defer context.AfterFunc(ctx, func() { _ = call.Close() })()
	_, err = io.Copy(io.Discard, call)
	return err
}

// Start has a peer begin to send the whole body, so that it cannot be lost to an eviction there.
func (c *Copy) Start(ctx context.Context) (err error) {
	if c.Entry == nil && c.started == nil {
		c.started, err = c.read(ctx, 0, 0)
	}
	return err
}

// Open returns the copy as a source. A peer is asked for the body when that is first read.
func (c *Copy) Open(ctx context.Context) (*Source, error) {
	src := &Source{Copy: c, Entry: c.Entry}
	if c.Entry == nil {
		src.stream, c.started = &remoteStream{ctx: ctx, copy: c, call: c.started}, nil
		return src, nil
	}
	reader, err := c.Entry.Blob.Open(ctx)
	if err != nil {
		return nil, err
	}
	src.stream = localStream{reader}
	return src, nil
}

// Discard stops a body that came with the head and will not be opened.
func (c *Copy) Discard() {
	_ = c.started.Close()
	c.started = nil
}

func (c *Copy) read(ctx context.Context, offset, length int64) (*peer.Call, error) {
	reply, err := route.AskWithin(ctx, c.router, c.Holder, &peer.Read{ID: c.ID, Body: c.BodyID, Offset: offset, Length: length}, c.budget)
	if err != nil {
		return nil, err
	}
	if reply.Call == nil || reply.Head == nil || reply.Head.Body != c.BodyID {
		_ = reply.Call.Close()
		return nil, errNotHeld
	}
	return reply.Call, nil
}

// remoteStream reads a peer's copy, and no other bytes.
type remoteStream struct {
	ctx            context.Context
	copy           *Copy
	offset, length int64

	mu     sync.Mutex
	call   *peer.Call
	closed bool
}

func (b *remoteStream) Select(offset, length int64) {
	if offset != b.offset || b.length != 0 {
		b.swap(nil)
	}
	b.offset, b.length = offset, length
}

func (b *remoteStream) Read(p []byte) (int, error) {
	b.mu.Lock()
	call := b.call
	b.mu.Unlock()
	if call == nil {
		var err error
		if call, err = b.copy.read(b.ctx, b.offset, b.length); err != nil {
			return 0, err
		}
		b.swap(call)
	}
	n, err := call.Read(p)
	b.offset += int64(n)
	return n, err
}

func (b *remoteStream) Arrived() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.call != nil && b.call.Arrived()
}

// swap replaces the exchange that the bytes come from.
func (b *remoteStream) swap(call *peer.Call) {
	b.mu.Lock()
	defer b.mu.Unlock()
	_ = b.call.Close()
	if b.call = call; b.closed {
		_ = call.Close()
	}
}

func (b *remoteStream) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	return b.call.Close()
}
