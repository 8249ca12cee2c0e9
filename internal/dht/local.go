package dht

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"github.com/pcache/pcache/internal/openfiles"
)

// ErrLocal marks a failure whose cause is on this node, and which so says
// nothing about the member: the node is out of descriptors, ports or memory,
// has reached a limit of its own, is not running, or is changing its identity.
var ErrLocal = errors.New("local failure")

// markLocal wraps ErrLocal around err if its cause is on this node.
func (o *instance) markLocal(err error) error {
	if o.isLocal(err) {
		return fmt.Errorf("%w: %w", ErrLocal, err)
	}
	return err
}

func (o *instance) isLocal(err error) bool {
	if err == nil {
		return false
	}
	return errors.Is(err, errNotRunning) || !o.isRunning() ||
		errors.Is(err, network.ErrResourceLimitExceeded) ||
		errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM) ||
		openfiles.Exhausted(err) || outOfPorts(err)
}

// outOfPorts reports whether a dial failed for want of a local port. A machine
// without IPv6 gives the same error for every IPv6 address, so it counts only
// if no attempt at another of the member's addresses left this machine.
func outOfPorts(err error) bool {
	failed, ok := errors.AsType[*swarm.DialError](err)
	if !ok || !errors.Is(err, syscall.EADDRNOTAVAIL) {
		return false
	}
	return !slices.ContainsFunc(failed.DialErrors, func(attempt swarm.TransportError) bool {
		return !errors.Is(attempt.Cause, syscall.EADDRNOTAVAIL) && !errors.Is(attempt.Cause, syscall.ENETUNREACH)
	})
}
