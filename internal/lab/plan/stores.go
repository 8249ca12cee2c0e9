package plan

import (
	"slices"

	"github.com/pcache/pcache/internal/lab/trace"
)

// largestIn returns the most that the daemon lets one object take of a store.
func largestIn(store int64) int64 { return store - store/8 }

// storeFor returns a store that takes a file of this size, with its head and checksums.
func storeFor(size int64) int64 { return (size + size/1024 + 2*pageBytes) * 8 / 7 }

// repeatedSizes returns the sizes of the objects that are asked for again, rising. No other gains from a store.
func repeatedSizes(t *trace.Trace) (sizes []int64) {
	for i, count := range t.Counts() {
		if count > 1 {
			sizes = append(sizes, t.Objects[i].Size)
		}
	}
	slices.Sort(sizes)
	return sizes
}

// FitStores adapts rising store sizes to a trace's files. A log does not show which files
// can be split among nodes, so each counts as whole, and an even share of the distinct bytes may hold none of them.
func FitStores(stores []int64, t *trace.Trace, nodes int) []int64 {
	repeated := repeatedSizes(t)
	if len(repeated) == 0 {
		return stores
	}
	var all int64
	for _, o := range t.Objects {
		all += o.Size + overhead
	}
	least, largest := storeFor(medianByBytes(repeated)), storeFor(repeated[len(repeated)-1])
	var fitted []int64
	for _, store := range stores {
		fitted = append(fitted, max(store, least))
	}
	// One node may be the home of several large files, and small files take whole pages.
	enough := min(storeFor(all), 4*max(largest, all/int64(nodes)))
	for top := fitted[len(fitted)-1]; top < enough; {
		top = max(min(2*top, enough), largest)
		fitted = append(fitted, top)
	}
	return slices.Compact(fitted)
}

// medianByBytes returns the size up to which the files hold half of the bytes. sizes is rising.
func medianByBytes(sizes []int64) int64 {
	var total, sum int64
	for _, size := range sizes {
		total += size
	}
	for _, size := range sizes {
		if sum += size; 2*sum >= total {
			return size
		}
	}
	return 0
}
