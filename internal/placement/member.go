// Package placement says which nodes should hold a key. Its home wins a draw among all members, in which
// each has a chance in proportion to its weight (rendezvous hashing). Its acceleration nodes are the home's
// neighbours in the overlay. The package does no I/O and keeps no state.
package placement

import (
	"math"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
)

// MaxWeight keeps sums of weights exact enough.
const MaxWeight = 1e9

// Member is a node, and what it has said of itself. It is never changed once made.
type Member struct {
	dht.Contact
	Profile
}

// Profile is what a node says of itself. The keys are part of the protocol.
type Profile struct {
	// Version rises with each change. It is zero for a release that places keys by XOR, of which only Born is known.
	Version int64   `cbor:"1,keyasint,omitzero"`
	Weight  float64 `cbor:"2,keyasint,omitzero"`
	// Lowest and Highest are the extremes of all the weights that it has had.
	Lowest  float64 `cbor:"3,keyasint,omitzero"`
	Highest float64 `cbor:"4,keyasint,omitzero"`
	// Born is when it first ran, in Unix milliseconds.
	Born int64 `cbor:"5,keyasint,omitzero"`
	// Room is the size of its store.
	Room int64 `cbor:"6,keyasint,omitzero"`
	// Upgraded says that it may hold keys that were placed by XOR.
	Upgraded bool `cbor:"7,keyasint,omitzero"`
}

// PlacesByXOR reports whether the node runs a release that knows no weights. For it, the home of a key is the nearest node.
func (p *Profile) PlacesByXOR() bool { return p.Version == 0 }

// Valid reports whether a profile that a peer sent can be used.
func (p *Profile) Valid() bool {
	return p.Version >= 0 && p.Room >= 0 && 0 <= p.Lowest && p.Lowest <= p.Weight && p.Weight <= p.Highest && p.Highest <= MaxWeight
}

// Score is a node's result in the draw for one key. The lowest wins.
type Score float64

// ScoreOf returns a node's score at some weight. Scores are exponentially distributed with that rate, so the lowest is each node's with a chance of its weight's share.
func ScoreOf(key, node keyspace.Key, weight float64) Score {
	return Score(-math.Log(draw(key.Prefix(), node.Prefix())) / rate(weight))
}

// rate puts nodes of weight 0 after all others, and makes them equal among themselves.
func rate(weight float64) float64 { return max(weight, 1e-40) }

// draw returns a number between 0 and 1 that only this key and node have. It is part of the protocol. The mixer is SplitMix64's.
func draw(key, node uint64) float64 {
	x := key ^ node
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return (float64((x^x>>31)>>12) + 0.5) / (1 << 52)
}

// beats reports whether a node scores below a limit. Since −ln u ≥ 1−u, it seldom needs the logarithm.
func beats(key, node uint64, weight float64, limit Score) (Score, bool) {
	u, rate := draw(key, node), rate(weight)
	if 1-u > float64(limit)*rate {
		return 0, false
	}
	score := Score(-math.Log(u) / rate)
	return score, score < limit
}
