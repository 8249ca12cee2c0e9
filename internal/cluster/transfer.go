package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

var errNotHeld = errors.New("the peer does not hold the object")

// Pull stores a peer's copy of an object in a role, and returns as soon as its
// body has begun to arrive. A body that is already here is not sent again.
func (c *Cluster) Pull(ctx context.Context, from dht.Contact, id store.ID, role store.Role, patience time.Duration) (*store.Object, error) {
	read := &peer.Read{Name: peer.Name(id), Purpose: peer.ForHome}
	if role == store.Replica {
		read.Purpose = peer.ForReplica
	}
	held := c.store.Get(id)
	if held != nil {
		if _, complete := held.Progress(); complete {
			read.Have = held.Body
		}
	}
	call, err := c.Ask(ctx, from, peer.Request{Read: read}, patience)
	if err != nil {
		return nil, err
	}

	var o *store.Object
	switch meta := c.headOf(call, id.Key); {
	case meta == nil || meta.ID != id:
		err = errNotHeld
	case call.Body:
		if o, err = c.store.Keep(meta, role, call); err == nil {
			return o, nil
		}
	case held != nil:
		o, err = c.store.Freshen(held, meta, role)
	default:
		err = errNotHeld
	}
	_ = call.Close()
	if errors.Is(err, store.ErrSuperseded) {
		c.store.SetRole(id, func(held store.Role) store.Role { return max(held, role) })
		if o = c.store.Get(id); o != nil {
			return o, nil
		}
	}
	return o, err
}

func (c *Cluster) answerRead(ctx context.Context, read *peer.Read, r *peer.Responder) {
	o := c.store.Get(store.ID(read.Name))
	if o == nil || !c.Shareable(o.Meta) || read.Body != (store.BodyID{}) && read.Body != o.Body || read.Offset < 0 || read.Length < 0 {
		r.Send(&peer.Reply{})
		return
	}
	reply := &peer.Reply{Head: o.Record(r.Received)}
	reply.Arrived, _ = o.Progress()
	if read.Have == o.Body {
		r.Send(reply)
	} else {
		if read.Purpose != peer.ForClient {
			c.crowds.join(o, c.cfg.Overlay.Contact(r.From), true)
		}
		c.upload(ctx, o, read, reply, r)
	}
	switch {
	case read.Purpose != peer.ForHome:
	case !r.Answered():
		c.keepAsSole(o.ID)
	case !c.IsHome(o.ID.Key):
		c.Demote(o.ID, store.Sole)
	}
}

// upload sends a reply with the object's body, or an empty one if that cannot be read.
func (c *Cluster) upload(ctx context.Context, o *store.Object, read *peer.Read, reply *peer.Reply, r *peer.Responder) {
	body, err := o.Open(ctx)
	if err != nil {
		r.Send(&peer.Reply{})
		return
	}
	defer body.Close()
	if read.Purpose != peer.ForClient {
		body.Background()
	}
	c.uploads.Add(1)
	defer c.uploads.Add(-1)
	body.Select(read.Offset, read.Length)
	_, complete := o.Progress()
	r.SendBody(reply, body, read.Length, !complete)
}

// Passed lets go of a transient object once its download is over. A large one
// stays a while, since other nodes may have been referred to it.
func (c *Cluster) Passed(o *store.Object) {
	if o.Role() != store.Transient {
		return
	}
	drop := func() {
		if o.Role() != store.Transient {
			return
		}
		if c.IsHome(o.ID.Key) { // the home has gone meanwhile
			c.keepAsSole(o.ID)
		} else {
			c.store.Drop(o)
		}
	}
	if o.Wait(c.lifetime) == nil && Large(o) {
		time.AfterFunc(crowdWindow, drop)
	} else {
		drop()
	}
}
