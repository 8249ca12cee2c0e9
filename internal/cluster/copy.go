package cluster

import (
	"context"
	"sync"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

// Body is the bytes of one Copy. Close may be called during a Read.
type Body interface {
	store.Download
	// Select moves to an offset, from which length bytes will be read; zero means all.
	Select(offset, length int64)
}

// Copy is an object on this node or on another.
type Copy struct {
	*store.Meta
	// Object is nil if the copy is a peer's.
	Object *store.Object

	cluster  *Cluster
	holder   dht.Contact
	patience *Patience
	arrived  int64
	started  *peer.Call // the body, if it came with the head
}

// CopyOf returns the Copy of an object on this node.
func CopyOf(o *store.Object) *Copy { return &Copy{Meta: o.Meta, Object: o} }

// With returns the same body under another head.
func (c *Copy) With(meta *store.Meta) *Copy {
	other := *c
	other.Meta = meta
	return &other
}

// For returns the copy for the use of another request.
func (c *Copy) For(patience *Patience) *Copy {
	other := *c
	other.patience, other.started = patience, nil
	return &other
}

// Progress returns how much of the body the holder has, and its whole length if known.
func (c *Copy) Progress() (arrived, length int64) {
	if c.Object == nil {
		return c.arrived, c.Size
	}
	arrived, _ = c.Object.Progress()
	return arrived, c.Object.Length()
}

// Start has a peer begin to send the whole body, so that it cannot be lost to an eviction there.
func (c *Copy) Start(ctx context.Context) (err error) {
	if c.Object == nil && c.started == nil {
		c.started, err = c.read(ctx, 0, 0)
	}
	return err
}

// Open returns the body. A peer's is asked for when it is first read.
func (c *Copy) Open(ctx context.Context) (Body, error) {
	if c.Object != nil {
		return c.Object.Open(ctx)
	}
	body := &remoteBody{ctx: ctx, copy: c, call: c.started}
	c.started = nil
	return body, nil
}

// Discard stops a body that came with the head and will not be opened.
func (c *Copy) Discard() {
	if c.started != nil {
		_ = c.started.Close()
		c.started = nil
	}
}

func (c *Copy) read(ctx context.Context, offset, length int64) (*peer.Call, error) {
	read := &peer.Read{Name: peer.Name(c.ID), Body: c.Body, Offset: offset, Length: length}
	call, err := c.cluster.askPatiently(ctx, c.holder, peer.Request{Read: read}, c.patience)
	if err == nil && (!call.Body || call.Head == nil || call.Head.Body != c.Body) {
		_ = call.Close()
		return nil, errNotHeld
	}
	return call, err
}

// remoteBody reads a peer's copy, and no other bytes.
type remoteBody struct {
	ctx            context.Context
	copy           *Copy
	offset, length int64

	mu     sync.Mutex
	call   *peer.Call
	closed bool
}

func (b *remoteBody) Select(offset, length int64) {
	if offset != b.offset || b.length != 0 {
		b.swap(nil)
	}
	b.offset, b.length = offset, length
}

func (b *remoteBody) Read(p []byte) (int, error) {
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

func (b *remoteBody) Arrived() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.call != nil && b.call.Buffered()
}

// swap replaces the exchange that the bytes come from.
func (b *remoteBody) swap(call *peer.Call) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.call != nil {
		_ = b.call.Close()
	}
	if b.call = call; b.closed && call != nil {
		_ = call.Close()
	}
}

func (b *remoteBody) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed = true; b.call != nil {
		return b.call.Close()
	}
	return nil
}
