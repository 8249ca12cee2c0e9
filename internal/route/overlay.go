package route

import (
	"context"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
)

// Overlay is the cluster's membership and its streams. *dht.Overlay is the real one, and describes each method.
type Overlay interface {
	Self() dht.Contact
	Born() time.Time
	Peers() []dht.Contact
	Changed() <-chan struct{}
	Contact(dht.ID) dht.Contact
	Open(context.Context, dht.Contact) (dht.Stream, error)
	Keep([]dht.ID)
	Suspect(dht.ID)
	Readdress(c dht.Contact, version int64)
	Avoided(dht.ID) bool
	Lost() []keyspace.Key
}

// Alone is the Overlay of a node that has no secret. Its ID is empty, and it is the home of every key.
type Alone struct{}

func (Alone) Self() dht.Contact                                     { return dht.Contact{} }
func (Alone) Born() time.Time                                       { return time.Time{} }
func (Alone) Peers() []dht.Contact                                  { return nil }
func (Alone) Changed() <-chan struct{}                              { return nil }
func (Alone) Contact(dht.ID) dht.Contact                            { return dht.Contact{} }
func (Alone) Open(context.Context, dht.Contact) (dht.Stream, error) { return nil, dht.ErrLocal }
func (Alone) Keep([]dht.ID)                                         {}
func (Alone) Suspect(dht.ID)                                        {}
func (Alone) Readdress(dht.Contact, int64)                          {}
func (Alone) Avoided(dht.ID) bool                                   { return false }
func (Alone) Lost() []keyspace.Key                                  { return nil }
