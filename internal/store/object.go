package store

import (
	"crypto/rand"
	"net/http"
	"net/netip"
	"sync/atomic"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

// ID names an object: one variant of one URL.
type ID struct {
	Key     keyspace.Key
	Variant httpcache.Variant
}

// BodyID names the bytes of one download. Copies with the same BodyID are
// the same to the last byte, whatever their version.
type BodyID [16]byte

// NewBodyID returns a BodyID that no other download has.
func NewBodyID() (id BodyID) {
	_, _ = rand.Read(id[:]) // never fails
	return id
}

// UnknownSize is the size of a body whose end has not been seen.
const UnknownSize = -1

// Meta is all that is known of an object but its body. It is never changed
// once made.
type Meta struct {
	httpcache.Response
	ID  ID
	URL string
	// Size is the body's length as announced, or UnknownSize.
	Size int64
	Body BodyID
	// Version rises with every word from the origin. The higher one wins.
	Version uint64
	// Epoch is the version of the last purge that was known when the fetch began.
	Epoch uint64
	// Source is the address that the origin answered from.
	Source netip.Addr
	// Refetch holds the fields with which the home may refresh the object, if Refetchable.
	Refetch     http.Header
	Refetchable bool
}

// footprint estimates the memory that an object takes beside its body.
func (m *Meta) footprint() int64 {
	const perObject, perField = 1024, 64
	n := perObject + len(m.URL)
	for _, header := range [...]http.Header{m.Header, m.Refetch} {
		for name, values := range header {
			for _, value := range values {
				n += perField + 2*(len(name)+len(value)) // parsed, and as Fields writes it
			}
		}
	}
	return int64(n)
}

// Role is the reason why a node holds an object.
type Role uint8

const (
	// Transient is held only while it passes through.
	Transient Role = iota
	// Local is a copy for this node's clients.
	Local
	// Private is a local copy from an origin whose responses stay on this node.
	Private
	// Sole is a local copy that the object's home does not have.
	Sole
	// Replica is a copy leased by the object's home.
	Replica
	// Home is the copy at the node closest to the key.
	Home

	roleCount
)

// String returns the role as the API and the metrics show it.
func (r Role) String() string {
	return [roleCount]string{Transient: "none", Local: "local", Private: "local", Sole: "local", Replica: "replica", Home: "home"}[r]
}

// spare reports whether the cluster loses nothing with such a copy.
func (r Role) spare() bool { return r == Transient || r == Local || r == Replica }

// Object is a stored response, complete or still arriving.
type Object struct {
	*Meta
	store *Store
	body  *body
	role  atomic.Uint32
	// fields is what Fields has made.
	fields atomic.Pointer[[]byte]

	// The rest belongs to Store.mu.
	charge  int64  // bytes of memory counted for it
	serial  uint64 // of its file, or zero
	pinned  bool   // being written, so not in an LRU list
	dropped bool   // from the memory
	used    bool   // since it came
}

// Role returns why the object is held.
func (o *Object) Role() Role { return Role(o.role.Load()) }

// Progress returns how many bytes of the body are here, and whether that is all.
func (o *Object) Progress() (length int64, complete bool) { return o.body.progress() }

// Length returns the size of the whole body, or UnknownSize.
func (o *Object) Length() int64 {
	if length, complete := o.Progress(); complete {
		return length
	}
	return o.Size
}

// Err returns why the body will never be complete, if that is known.
func (o *Object) Err() error {
	o.body.mu.Lock()
	defer o.body.mu.Unlock()
	if o.body.complete() {
		return nil
	}
	return o.body.end
}

// HasAudience reports whether a client reads the body, here or through this node.
func (o *Object) HasAudience() bool {
	o.body.mu.Lock()
	defer o.body.mu.Unlock()
	return o.body.audience > 0
}
