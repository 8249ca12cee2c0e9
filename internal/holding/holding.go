// Package holding says why a node holds each of its copies, and so how hard it tries to keep them.
// A copy's role is computed from the roster and the leases. It is never stored.
package holding

import (
	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/route"
)

// Role is why a node holds a copy, as the API and the metrics name it.
type Role string

// The roles.
const (
	// Home is the copy at the node that wins the draw for the key.
	Home Role = "home"
	// Replica is a copy that the home has leased to this node.
	Replica Role = "replica"
	// Local is any other copy that is kept.
	Local Role = "local"
	// None is a copy that only passes through, or no copy.
	None Role = "none"
)

// Holdings is one node's copies.
type Holdings struct {
	Entries *entry.Store
	Router  *route.Router
	Guard   *origin.Guard
	// KeepLocal keeps copies that the cluster does not need here.
	KeepLocal bool
	Metrics   *metrics.Metrics
	Demand    *Demand
}

// Shareable reports whether an entry may leave this node.
func (h *Holdings) Shareable(head *entry.Head) bool {
	return h.Guard.Class(head.Source) == origin.Public
}

// Role returns why an entry is held now.
func (h *Holdings) Role(e *entry.Entry) Role {
	switch {
	case e.Transient():
		return None
	case !h.Shareable(e.Head):
		return Local
	case h.Router.IsHome(e.ID.Key):
		return Home
	case h.Demand.Replicas(e.ID).Leased:
		return Replica
	}
	return Local
}

// RetentionFor returns how hard to keep what a client of this node has asked for.
func (h *Holdings) RetentionFor(head *entry.Head) blob.Retention {
	switch {
	case !h.Shareable(head):
		return blob.Exclusive
	case h.Router.IsHome(head.ID.Key):
		return blob.Primary
	case h.KeepLocal:
		return blob.Spare
	}
	return blob.Transient
}

// Keep raises the retention of an entry, if it is here.
func (h *Holdings) Keep(id entry.ID, retention blob.Retention) {
	if e := h.Entries.Get(id); e != nil && e.Blob.Retention() < retention {
		e.Blob.SetRetention(retention)
	}
}

// Demote is for a copy that the cluster no longer needs here. Unless this node is the home,
// the copy becomes a spare one, or is dropped if there is no reason to keep that.
func (h *Holdings) Demote(id entry.ID) {
	switch e := h.Entries.Get(id); {
	case e == nil || e.Transient() || !h.Shareable(e.Head) || h.Router.IsHome(id.Key):
	case !h.KeepLocal && h.Role(e) == Local && !h.Entries.Blobs.Pinned(id.Blob()):
		e.Blob.Drop()
	case e.Blob.Retention() != blob.Spare:
		e.Blob.SetRetention(blob.Spare)
	}
}

// Served records that a stored entry answered a request, of a client or a peer.
func (h *Holdings) Served(e *entry.Entry) {
	if e.Blob.Touch(); entry.IsName(e.Blob.ID) {
		return
	}
	switch h.Role(e) {
	case Home:
		if h.Metrics.AnsweredHome.Inc(); e.Blob.Retention() != blob.Primary {
			e.Blob.SetRetention(blob.Primary) // the better homes have gone since it came
		}
	case Replica:
		h.Metrics.AnsweredReplica.Inc()
	default:
		return
	}
	h.Demand.count(e)
	h.Router.Load.Count()
}

// Newest returns this node's highest version of a URL, over all variants, or nil.
func (h *Holdings) Newest(key keyspace.Key) (newest *entry.Entry) {
	for _, e := range h.Entries.Variants(key) {
		if !e.Transient() && (newest == nil || e.Version > newest.Version) {
			newest = e
		}
	}
	return newest
}

// Usage is what is held in one role.
type Usage struct {
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
}

// Usage returns what is held as Home, Replica and Local.
func (h *Holdings) Usage() map[Role]Usage {
	var home, replica, local Usage
	roster, leased := h.Router.Roster(), h.Demand.leased()
	h.Entries.Blobs.Each(func(held blob.Held) {
		usage := &local
		switch {
		case held.Retention == blob.Exclusive:
		case entry.IsPiece(held.ID):
			if held.Retention == blob.Primary {
				usage = &home
			}
		case roster.IsHome(held.ID.Group, h.Router.Live):
			usage = &home
		case leased[held.ID]:
			usage = &replica
		}
		if usage.Bytes += held.Bytes; !entry.IsPiece(held.ID) && !entry.IsName(held.ID) {
			usage.Objects++
		}
	})
	return map[Role]Usage{Home: home, Replica: replica, Local: local}
}
