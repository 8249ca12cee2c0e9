package dht

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// checkAgainAfter spaces the checks of one address, which every neighbour may report.
	checkAgainAfter = 10 * time.Second
	// maxChecked is how many addresses are checked within that time.
	maxChecked = 64
)

var (
	errClone = errors.New("another node has this node's identity")
	// Admission does not log a probe's refusal, so this is not errWrongSecret.
	errForeignClone = errors.New("the node there has this node's identity, but a different cluster secret")
)

// checkSelf returns nil if address leads to this very node. If it leads to a
// clone that proves the secret, this node gives way.
//
// It probes under a throwaway key: if this node's own listener sees that key,
// the node has dialled itself. So the other end need know nothing of clones.
func (o *instance) checkSelf(address string) error {
	key, probeID, err := newIdentity().key()
	if err != nil {
		return err
	}
	var cameBack atomic.Bool
	o.probes.Store(probeID, &cameBack)
	defer o.probes.Delete(probeID)

	ctx, cancel := context.WithTimeout(o.ctx, handshakeTimeout)
	defer cancel()
	id, err := probeAs(ctx, key, o.transport.dial, address, o.secrets())
	switch {
	case cameBack.Load():
		return nil
	case id == o.id && errors.Is(err, errWrongSecret):
		return errForeignClone
	case err != nil:
		return err
	case id != o.id:
		return fmt.Errorf("the node there is now %s", id)
	}
	go o.foundClone(o, address) // not a task, since it waits for those
	return errClone
}

// noteProbe marks a probe of this node's own, if dialler is one.
func (o *instance) noteProbe(dialler ID) {
	if cameBack, ok := o.probes.Load(dialler); ok {
		cameBack.(*atomic.Bool).Store(true)
	}
}

// checkForClones checks, in the background, addresses at which this node's id was seen.
func (o *instance) checkForClones(addresses []string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(o.checked, func(_ string, until time.Time) bool { return now.After(until) })
	for _, address := range addresses {
		if _, lately := o.checked[address]; lately || len(o.checked) == maxChecked || o.listensAt(address) {
			continue
		}
		o.checked[address] = now.Add(checkAgainAfter)
		o.spawn(func() { _ = o.checkSelf(address) }) // an old address of this node may lead anywhere
	}
}

// listensAt reports whether address is certain to be this node's. An advertised one may have been cloned.
func (o *instance) listensAt(address string) bool {
	return o.cfg.Advertise == "" && slices.Contains(o.Self().Addrs, address)
}

// askForClones asks a neighbour where it sees this node's id; kadSender checks
// the answer. This finds the clones that did not give way when they joined.
func (o *instance) askForClones() {
	if neighbours := o.neighbours(); len(neighbours) > 0 {
		_, _ = o.askNearest(neighbours[rand.N(len(neighbours))].ID, peer.ID(o.id)) // the next round asks again
	}
}

// giveWay replaces old, whose identity the node at address has too, with an instance under a new one.
func (o *Overlay) giveWay(old *instance, address string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed || o.current.Load() != old {
		return
	}
	// Homes look for objects on older nodes, so the age stays with the objects.
	fresh := newIdentity()
	fresh.Cloned, fresh.Born = fresh.Born, old.born
	log := o.cfg.Log
	next, err := newInstance(o, fresh, slices.Insert(old.known(), 0, contactAt(old.id, address)))
	if err != nil {
		log.Error("another node has this node's identity, and this one cannot take a new one", "address", address, "err", err)
		return
	}
	if err := old.stop(); err != nil {
		log.Debug("closing the old identity's connections", "err", err)
	}
	log.Warn("another node has this node's identity, so this one takes a new one and keeps its objects",
		"address", address, "old_id", old.id.String(), "new_id", next.id.String())
	if err := o.folder.saveIdentity(fresh); err != nil {
		log.Warn("cannot save the new identity, so it lasts for this run only", "err", err)
	}
	if o.cfg.Cloned != nil {
		o.cfg.Cloned()
	}
	next.alone.Store(old.Ready()) // a node that was ready stays so
	old.mu.Lock()
	next.kept = old.kept
	old.mu.Unlock()
	o.current.Store(next)
	next.Start()
	signal(o.changed)
}
