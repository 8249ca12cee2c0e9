package store

import "testing"

func TestACrawlLeavesTheMemoryToWhatIsUsed(t *testing.T) {
	const size = 64 << 10
	s := open(t, 256<<20, 1<<30)
	unused, used := put(t, s, "unused", Home, size), put(t, s, "used", Home, size)
	s.Touch(used)
	crawl := putTogether(t, s, size, numbered("crawl", 2*probationBytes/size)...)

	s.mu.Lock()
	if s.memory.find(unused.ID) != nil || s.memory.find(used.ID) != used || s.memory.used > probationBytes+used.charge {
		t.Errorf("the memory holds %d bytes, the unused object: %t, the used one: %t", s.memory.used, !unused.dropped, !used.dropped)
	}
	s.mu.Unlock()
	for _, o := range append(crawl, unused) {
		wantBody(t, s.Get(o.ID), size)
	}
	must(t, audit(s))
}
