package blob

import "testing"

func TestACrawlLeavesTheMemoryToWhatIsUsed(t *testing.T) {
	const size = 64 << 10
	s := open(t, 256<<20, 1<<30)
	unused, used := put(t, s, "unused", Primary, size), put(t, s, "used", Primary, size)
	used.Touch()
	crawl := putTogether(t, s, size, numbered("crawl", 2*probationBytes/size)...)

	s.mu.Lock()
	if s.memory.find(unused.ID) != nil || s.memory.find(used.ID) != used || s.memory.used > probationBytes+used.charge {
		t.Errorf("the memory holds %d bytes, the unused blob: %t, the used one: %t", s.memory.used, !unused.dropped, !used.dropped)
	}
	s.mu.Unlock()
	for _, o := range append(crawl, unused) {
		wantBody(t, get(s, o.ID), size)
	}
	must(t, audit(s))
}
