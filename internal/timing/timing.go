// Package timing holds the durations that depend on each other, with the reason for each.
// A duration that only one package cares about stays in that package.
package timing

import "time"

// How a node tells a slow peer from a dead one.
const (
	// Heartbeat is how often a node that owes an answer shows that it is alive.
	// So waiting for a slow origin is never taken for a failure.
	Heartbeat = 100 * time.Millisecond
	// Silence is how long such a node may send nothing. It allows for several late heartbeats.
	Silence = 6 * Heartbeat
	// Queued is how much longer an answer may wait behind other streams' bodies, on a connection that is busy.
	Queued = 5 * time.Second
	// StreamIdle is how long an asker keeps an unused stream. The other end waits twice as long, so that it is not the one to close.
	StreamIdle = time.Minute
	// PeerWrite is how long a body may wait for a peer to read on. That peer may be passing it to a slow client.
	PeerWrite = 5 * time.Minute
)

// What peers may cost a client's request.
const (
	// RequestBudget is what all silent peers together may cost one request, before it goes to the origin.
	// It is more than Silence, so that a request can try a second node, and under a second.
	RequestBudget = Silence + 250*time.Millisecond
	// FirstAnswer is the least time that a peer gets for its first sign of life. It allows for one Heartbeat.
	FirstAnswer = Heartbeat * 3 / 2
	// Neighbours is how long a home that lacks an object waits for the former homes. Most of the budget must remain.
	Neighbours = Silence / 2
	// Publish is how long a fetched response waits for its home to take it, so that the client's next request
	// finds it through any node. It comes out of the budget too.
	Publish = 4 * Heartbeat
	// SmallBody is how long a small body that a peer is itself still receiving may delay its head.
	SmallBody = Heartbeat
	// Range is how long a range waits for a download to reach it, before the origin is asked.
	Range = 500 * time.Millisecond
)

// How long shared work lasts.
const (
	// Claim is how long requests wait for the head of another's fetch, before they make their own.
	Claim = 15 * time.Second
	// Abandon is how long a download goes on with no reader. It is longer than Claim, so that no waiter finds it given up.
	Abandon = 2 * Claim
	// Offline is how long an origin may hang under --offline before a last copy answers. It is well above RequestBudget, so that no slow peer is taken for the origin.
	Offline = 5 * time.Second
	// Crowd is how long a node refers askers to those that took a large body from it.
	// A node that keeps no local copies holds the body for as long, as it may have been named.
	Crowd = 10 * time.Second
)

// How a reader of pieces tells a slow source from a good one.
const (
	// RateWindow is over how long a rate is measured. A race takes as long again, so a slow source costs about a second.
	RateWindow = 400 * time.Millisecond
	// Stall is how long a piece may get next to nothing. It is well above Silence, which finds a dead peer more cheaply.
	Stall = 1500 * time.Millisecond
	// RunReport is how often a node that fetches pieces tells their tracker. After RunSilence, the tracker gives them to another.
	RunReport  = time.Second
	RunSilence = 3 * RunReport
	// RunIdle is how long a run goes on with no reader. It can be far below Abandon, as its pieces are kept.
	RunIdle = 3 * RunReport
)

// Messages that no client's request waits for.
const (
	// BroadcastAnswer is how soon a node must show a sign of life, before the next of its bucket is tried.
	// Two tries fit in RequestBudget, which is how long an unsafe method waits for its purge.
	BroadcastAnswer = 4 * Heartbeat
	// Broadcast bounds a broadcast as a whole.
	Broadcast = 10 * time.Second
	// PinCheck is how often a node looks whether the members have changed, or a purge has ended a pin.
	PinCheck = 2 * time.Second
	// Sweep is how long the answer to a purge by prefix waits for the deletion of the copies. The answer must fit in a Broadcast.
	Sweep = Broadcast / 2
	// ControlAnswer is how soon a node must show a sign of life for gossip and leases. A false alarm costs more than the wait.
	ControlAnswer = 2 * time.Second
)
