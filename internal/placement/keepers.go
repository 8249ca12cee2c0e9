package placement

import (
	"bytes"
	"slices"

	"github.com/pcache/pcache/internal/dht"
)

// Keepers returns up to n nodes that should keep a piece of a file, the first choice first.
// The pieces go round the nodes in turn, from a start that the file's seed picks, so all get equal shares.
func Keepers(seed uint64, index int, self dht.Contact, peers []dht.Contact, n int) []dht.Contact {
	nodes := append(slices.Clip(peers), self)
	slices.SortFunc(nodes, func(a, b dht.Contact) int { return bytes.Compare(a.Key[:], b.Key[:]) })
	first := int(seed%uint64(len(nodes))+uint64(index)) % len(nodes)
	return slices.Concat(nodes[first:], nodes[:first])[:min(n, len(nodes))]
}
